import type { ChatInput, Tool } from "../../../../sdk/index.ts";
import { writeCalls } from "../formats/write-calls.ts";
import { TEMPLATE_JSON } from "../grammar/notations.ts";
import type { TemplateProfile, ToolSupport } from "./profile.ts";
import { definitionOf } from "./template.ts";
import type { ChatTurn } from "./turns.ts";

// Each step changes a turn by looking only at that turn and its neighbours, so that each prompt of
// a conversation begins with the one before, and the prompt cache can be used.

type Mark = (text: string) => string;

export function joinTexts(first: string, second: string, gap = "\n\n"): string {
  return first && second ? first + gap + second : first + second;
}

/** Writes out whichever of definitions, calls and results the template would not. */
export function withTools(
  turns: ChatTurn[],
  tools: readonly Tool[],
  support: ToolSupport,
  mark: Mark,
): ChatTurn[] {
  let adapted = support.severalCalls ? turns : oneCallEach(turns);
  if (support.textHidesCalls) adapted = adapted.map((turn) => (turn.calls ? { ...turn, text: "" } : turn));
  if (!support.calls) {
    adapted = adapted.map(({ calls, ...turn }) =>
      calls ? { ...turn, text: joinTexts(turn.text, writeCalls(support.format, calls, mark), "\n") } : turn,
    );
  }
  if (support.resultsInCall) adapted = resultsInCalls(adapted);
  if (!support.results) adapted = resultsAsUserText(adapted);
  if (support.definitions || tools.length === 0) return adapted;
  const [first, ...others] = adapted;
  const instructions = toolInstructions(tools, support, mark);
  return first?.role === "system"
    ? [{ ...first, text: joinTexts(first.text, instructions) }, ...others]
    : [{ role: "system", text: instructions }, ...adapted];
}

function listOf(tools: readonly Tool[], mark: Mark): string {
  return tools.map((tool) => mark(TEMPLATE_JSON.write(definitionOf(tool)))).join("\n");
}

/** Describes each tool that was loaded later at the end of the message that loaded it. `tools` are the others. */
export function withLoadedTools(
  turns: ChatTurn[],
  { messages, tools = [] }: ChatInput,
  mark: Mark,
): { turns: ChatTurn[]; tools: Tool[] } {
  const left = new Map(tools.map((tool) => [tool.name, tool]));
  const adapted = turns.map((turn, index) => {
    const message = messages[index];
    const loaded = ((message?.role !== "assistant" && message?.loadedTools) || []).flatMap((name) => {
      const tool = left.get(name);
      left.delete(name);
      return tool ?? [];
    });
    if (loaded.length === 0) return turn;
    return { ...turn, text: joinTexts(turn.text, `You now also have these tools:\n${listOf(loaded, mark)}`) };
  });
  // With no tool at the top, the model would not be told how to make a call.
  return left.size === 0
    ? { turns, tools }
    : { turns: adapted, tools: tools.filter(({ name }) => left.has(name)) };
}

function toolInstructions(tools: readonly Tool[], { format }: ToolSupport, mark: Mark): string {
  const example = { id: "abcdefghi", name: "tool_name", arguments: { argument_name: "value" } };
  return [
    "You have these tools:",
    listOf(tools, mark),
    "\nTo use a tool, write a call in exactly this form and wait for its result:",
    writeCalls(format, [example], mark),
    "When no tool is needed, or once you have the result, answer in plain words.",
  ].join("\n");
}

export const asResponse = ({ text }: ChatTurn): string => `<tool_response>\n${text}\n</tool_response>`;

function resultsAsUserText(turns: ChatTurn[]): ChatTurn[] {
  const adapted: ChatTurn[] = [];
  for (const [index, turn] of turns.entries()) {
    if (turn.role !== "tool") {
      adapted.push(turn);
      continue;
    }
    const earlier = turns[index - 1]?.role === "tool" ? adapted.pop()?.text : undefined;
    adapted.push({ role: "user", text: joinTexts(earlier ?? "", asResponse(turn), "\n") });
  }
  return adapted;
}

/** Such a template renders one message as calls, then results, then the text that followed them. */
function resultsInCalls(turns: ChatTurn[]): ChatTurn[] {
  const adapted: ChatTurn[] = [];
  for (const turn of turns) {
    const last = adapted.at(-1);
    if (last?.calls && turn.role === "tool") {
      if (last.results) last.results.push(turn);
      else adapted[adapted.length - 1] = { ...last, results: [turn] };
    } else if (last?.results && last.text === "" && turn.role === "assistant" && !turn.calls) {
      adapted[adapted.length - 1] = { ...last, text: turn.text };
    } else adapted.push(turn);
  }
  return adapted;
}

/** Turns several calls and their results into a run of single calls, each followed by its own result. */
function oneCallEach(turns: ChatTurn[]): ChatTurn[] {
  const moved = new Set<ChatTurn>();
  return turns.flatMap((turn, index) => {
    if (moved.has(turn)) return [];
    if (turn.calls === undefined || turn.calls.length === 1) return turn;
    let end = index + 1;
    while (turns[end]?.role === "tool") end++;
    const results = Map.groupBy(turns.slice(index + 1, end), ({ answers }) => answers?.id);
    return turn.calls.flatMap((call, position): ChatTurn[] => {
      const result = results.get(call.id)?.shift();
      if (result) moved.add(result);
      const asking: ChatTurn =
        position === 0 ? { ...turn, calls: [call] } : { role: "assistant", text: "", calls: [call] };
      return result ? [asking, result] : [asking];
    });
  });
}

/**
 * Keeps each system message in its place. Where the template would refuse, drop or move one, it is joined to
 * the first if no other message precedes it, and is otherwise user text. `sessionMayMove` lets the part about
 * this session be user text too, so that it stays behind the tools.
 */
export function withSystemInPlace(
  turns: ChatTurn[],
  profile: TemplateProfile,
  { takesLate, sessionMayMove }: { takesLate: boolean; sessionMayMove?: boolean },
): ChatTurn[] {
  const adapted: ChatTurn[] = [];
  let opening = true;
  for (const turn of turns) {
    const last = adapted.at(-1);
    opening &&= turn.role === "system";
    if (turn.role !== "system" || last === undefined) adapted.push(turn);
    else if (takesLate && (!opening || profile.takesSecondSystem())) adapted.push(turn);
    else if (!opening || (turn.ofSession && sessionMayMove)) adapted.push({ ...turn, role: "user" });
    else adapted[0] = { ...last, text: joinTexts(last.text, turn.text) };
  }
  const [first, second, ...others] = adapted;
  if (first?.role !== "system") return adapted;
  if (profile.takesSystem() && (adapted.at(-1)?.role === "user" || profile.keepsSystem())) return adapted;
  if (second?.role !== "user") return adapted.with(0, { ...first, role: "user" });
  return [{ ...second, text: joinTexts(first.text, second.text, "\n") }, ...others];
}
