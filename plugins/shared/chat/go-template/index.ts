import type { Tool } from "../../../../sdk/index.ts";
import { RenderBudget } from "../jinja/budget.ts";
import type { ChatTurn } from "../prompt/turns.ts";
import { goMessageOf, goToolOf } from "./data.ts";
import { Execution } from "./execute.ts";
import { type GoNode, parseProgram, type Term } from "./syntax.ts";
import { GoList, type GoValue, mapOf } from "./values.ts";

interface GoRequest {
  turns: readonly ChatTurn[];
  tools?: readonly Tool[];
  variables?: Readonly<Record<string, unknown>>;
  mark?: (text: string) => string;
  now?: Date;
}

export type GoTemplate = (request: GoRequest) => string;

type Data = Record<string, GoValue>;

const RESPONSE = parseProgram("{{ .Response }}").nodes;

/** Go names a field as `.Name` and a variable as `$name`. Neither is valid Jinja. */
export function isGoTemplate(source: string): boolean {
  return !source.includes("{%") && /\{\{[^{}]*?(?:(?<=[\s({])\.[A-Z]|\$)/.test(source);
}

/** Reads a template in Go's `text/template` language, which then renders a conversation as Ollama does. */
export function parseGoTemplate(source: string): GoTemplate {
  const program = parseProgram(source);
  const { nodes, names } = program;
  const wholeExchange = names.has("response") ? nodes : [...nodes, ...RESPONSE];
  const openExchange = untilResponse(wholeExchange).kept;

  return ({ turns, tools = [], variables = {}, mark = (text) => text, now = new Date() }) => {
    const execution = new Execution(program, { budget: new RenderBudget(), mark, now });
    const thinking = thinkingOf(variables, names.has("thinking"), mark);
    const run = (part: readonly GoNode[], data: Data): void =>
      execution.run(part, mapOf(Object.entries({ ...data, ...thinking })));
    const collated = collate(turns);
    if (names.has("messages")) {
      run(nodes, {
        System: turns.flatMap(({ role, text }) => (role === "system" ? text : [])).join("\n\n"),
        Messages: new GoList(collated.map((turn) => goMessageOf(turn, mark))),
        Tools: new GoList(
          tools.map((tool) => goToolOf(tool, mark)),
          "json",
        ),
        Response: "",
      });
    } else {
      const exchanges = exchangesOf(collated);
      for (const exchange of exchanges)
        run(exchange === exchanges.at(-1) ? openExchange : wholeExchange, exchange);
    }
    return execution.output;
  };
}

/** A model whose template has a place for thoughts thinks unless it is told not to. */
function thinkingOf(
  variables: Readonly<Record<string, unknown>>,
  thinks: boolean,
  mark: (text: string) => string,
): Data {
  const { enable_thinking: enabled = thinks || undefined, reasoning_effort: effort = "medium" } = variables;
  return {
    Think: Boolean(enabled),
    IsThinkSet: enabled !== undefined,
    ThinkLevel: enabled ? mark(String(effort)) : "",
  };
}

/** Joins each run of messages from one role, but for tools' results. */
function collate(turns: readonly ChatTurn[]): ChatTurn[] {
  const collated: ChatTurn[] = [];
  for (const turn of turns) {
    const last = collated.at(-1);
    if (last?.role !== turn.role || turn.role === "tool") collated.push({ ...turn });
    else {
      last.text += `\n\n${turn.text}`;
      // Ollama drops the later message's calls, which would leave their results answering nothing.
      if (turn.calls) last.calls = [...(last.calls ?? []), ...turn.calls];
    }
  }
  return collated;
}

/** An older template knows no list of messages, and runs once for each question and its answer. */
function exchangesOf(turns: readonly ChatTurn[]): Data[] {
  let open = { System: "", Prompt: "", Response: "" };
  const exchanges = [open];
  for (const { role, text } of turns) {
    if (role === "tool") continue;
    if (role === "system" ? open.Prompt || open.Response : role === "user" && open.Response) {
      open = { System: "", Prompt: "", Response: "" };
      exchanges.push(open);
    }
    open[role === "system" ? "System" : role === "user" ? "Prompt" : "Response"] = text;
  }
  return exchanges;
}

/** Leaves out all that follows the first action to print `.Response`: the model goes on from there. */
function untilResponse(nodes: readonly GoNode[]): { kept: GoNode[]; found: boolean } {
  const kept: GoNode[] = [];
  for (const node of nodes) {
    if (!("body" in node)) {
      kept.push(node);
      if (node.type === "action" && usesResponse(node.pipeline)) return { kept, found: true };
      continue;
    }
    const body = untilResponse(node.body);
    const otherwise = body.found ? { kept: [], found: true } : untilResponse(node.otherwise);
    kept.push({ ...node, body: body.kept, otherwise: otherwise.kept });
    if (otherwise.found) return { kept, found: true };
  }
  return { kept, found: false };
}

function usesResponse(term: Term): boolean {
  if (term.type === "pipeline") return term.commands.flat().some(usesResponse);
  return term.type === "member" && term.name === "Response";
}
