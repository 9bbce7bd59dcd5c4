import type { ChatInput, Tool } from "../../../../sdk/index.ts";
import { HARMONY } from "../formats/tool-formats.ts";
import { writeCalls } from "../formats/write-calls.ts";
import { TEMPLATE_JSON } from "../grammar/notations.ts";
import type { TemplateProfile, ToolSupport } from "./profile.ts";
import { definitionOf } from "./template.ts";
import type { Turn } from "./turns.ts";

// Each step changes a turn by looking only at that turn and its neighbours, so that a conversation
// which grows renders as a prompt which grows.

type Mark = (text: string) => string;

function joined(first: string, second: string, gap = "\n\n"): string {
  return first && second ? first + gap + second : first + second;
}

/** Writes out whichever of definitions, calls and results the template would not. */
export function withTools(turns: Turn[], tools: readonly Tool[], support: ToolSupport, mark: Mark): Turn[] {
  let adapted = support.severalCalls ? turns : oneCallEach(turns);
  // Harmony's template has one place for what precedes a call, and refuses to be given two things for it.
  const losesText = (turn: Turn): boolean =>
    support.textHidesCalls || (support.format === HARMONY && turn.reasoning !== undefined);
  adapted = adapted.map((turn) => (turn.calls && losesText(turn) ? { ...turn, text: "" } : turn));
  if (!support.calls) {
    adapted = adapted.map(({ calls, ...turn }) =>
      calls ? { ...turn, text: joined(turn.text, writeCalls(support.format, calls, mark), "\n") } : turn,
    );
  }
  if (support.resultsInCall) adapted = resultsInCalls(adapted);
  if (!support.results) adapted = resultsAsUserText(adapted);
  if (support.definitions || tools.length === 0) return adapted;
  const [first, ...others] = adapted;
  const instructions = toolInstructions(tools, support, mark);
  return first?.role === "system"
    ? [{ ...first, text: joined(first.text, instructions) }, ...others]
    : [{ role: "system", text: instructions }, ...adapted];
}

function listOf(tools: readonly Tool[], mark: Mark): string {
  return tools.map((tool) => mark(TEMPLATE_JSON.write(definitionOf(tool)))).join("\n");
}

/** Describes each tool that was loaded later at the end of the message that loaded it. `tools` are the others. */
export function withLoadedTools(
  turns: Turn[],
  { messages, tools = [] }: ChatInput,
  mark: Mark,
): { turns: Turn[]; tools: Tool[] } {
  const left = new Map(tools.map((tool) => [tool.name, tool]));
  const adapted = turns.map((turn, index) => {
    const message = messages[index];
    const loaded = ((message?.role !== "assistant" && message?.loadedTools) || []).flatMap((name) => {
      const tool = left.get(name);
      left.delete(name);
      return tool ?? [];
    });
    if (loaded.length === 0) return turn;
    return { ...turn, text: joined(turn.text, `You now also have these tools:\n${listOf(loaded, mark)}`) };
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

function resultsAsUserText(turns: Turn[]): Turn[] {
  const adapted: Turn[] = [];
  for (const [index, turn] of turns.entries()) {
    if (turn.role !== "tool") {
      adapted.push(turn);
      continue;
    }
    const earlier = turns[index - 1]?.role === "tool" ? adapted.pop()?.text : undefined;
    adapted.push({
      role: "user",
      text: joined(earlier ?? "", `<tool_response>\n${turn.text}\n</tool_response>`, "\n"),
    });
  }
  return adapted;
}

/** Such a template renders one message as calls, then results, then the text that followed them. */
function resultsInCalls(turns: Turn[]): Turn[] {
  const adapted: Turn[] = [];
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
function oneCallEach(turns: Turn[]): Turn[] {
  const moved = new Set<Turn>();
  return turns.flatMap((turn, index) => {
    if (moved.has(turn)) return [];
    if (turn.calls === undefined || turn.calls.length === 1) return turn;
    let end = index + 1;
    while (turns[end]?.role === "tool") end++;
    const results = Map.groupBy(turns.slice(index + 1, end), ({ answers }) => answers?.id);
    return turn.calls.flatMap((call, position): Turn[] => {
      const result = results.get(call.id)?.shift();
      if (result) moved.add(result);
      const asking: Turn =
        position === 0 ? { ...turn, calls: [call] } : { role: "assistant", text: "", calls: [call] };
      return result ? [asking, result] : [asking];
    });
  });
}

/** Keeps each system message in its place, as user text where the template would refuse, drop or move it. */
export function withSystemInPlace(turns: Turn[], profile: TemplateProfile, takesLate: boolean): Turn[] {
  const adapted: Turn[] = [];
  for (const turn of turns) {
    const last = adapted.at(-1);
    if (turn.role !== "system" || last === undefined || takesLate) adapted.push(turn);
    else if (last.role === "system" && !turn.ofSession)
      adapted[0] = { ...last, text: joined(last.text, turn.text) };
    else adapted.push({ ...turn, role: "user" });
  }
  const [first, second, ...others] = adapted;
  if (first?.role !== "system" || profile.takesSystem()) return adapted;
  if (second?.role !== "user") return adapted.with(0, { ...first, role: "user" });
  return [{ ...second, text: joined(first.text, second.text, "\n") }, ...others];
}

/** For a template that wants the user to begin, and then the user and the assistant in strict turn. */
export function alternating(turns: readonly Turn[]): Turn[] {
  const adapted: Turn[] = [];
  for (const turn of turns) {
    const last = adapted.at(-1);
    const byAssistant = turn.role === "assistant";
    if (byAssistant && turn.text === "" && turn.calls === undefined) continue;
    const sameSide = turn.role === "user" ? ["user", "tool"] : byAssistant ? ["assistant"] : [];
    if (last && sameSide.includes(last.role)) {
      const calls = last.calls && turn.calls ? last.calls.concat(turn.calls) : (last.calls ?? turn.calls);
      adapted[adapted.length - 1] = { ...last, text: joined(last.text, turn.text), calls };
      continue;
    }
    if (byAssistant && (last === undefined || last.role === "system"))
      adapted.push({ role: "user", text: "" });
    adapted.push(turn);
  }
  return adapted;
}
