import { BerthError, type Tool } from "../../../../sdk/index.ts";
import { familyOf } from "../formats/families.ts";
import type { ModelFamily } from "../formats/types.ts";
import { type GoTemplate, isGoTemplate, parseGoTemplate } from "../go-template/index.ts";
import { TEMPLATE_JSON } from "../grammar/notations.ts";
import { strftime } from "../jinja/globals.ts";
import { pythonStr } from "../jinja/print.ts";
import { render } from "../jinja/render.ts";
import { parseTemplate, type Statement } from "../jinja/syntax.ts";
import { fromJson, type JinjaValue } from "../jinja/values.ts";
import type { ChatModel } from "../types.ts";
import type { ChatTurn } from "./turns.ts";

/** The longest real templates are under 30,000. */
const MAX_TEMPLATE_CHARACTERS = 2 ** 20;

/** The shape in which a template wants its messages. */
export interface MessageShape {
  contentAsList?: boolean;
  argumentsAsText?: boolean;
  reasoningIn?: "reasoning_content" | "thinking" | "reasoning" | "content";
}

export interface TemplateInput {
  turns: readonly ChatTurn[];
  shape: MessageShape;
  tools?: readonly Tool[];
  variables?: Readonly<Record<string, unknown>>;
  mark?: (text: string) => string;
  /** The time that the template is told. */
  now?: Date;
}

const asIs = (text: string): string => text;

/** A model's template, parsed on first use. */
export class ChatTemplate {
  readonly source: string;
  readonly family: ModelFamily;
  readonly #model: ChatModel;
  #program: Statement[] | GoTemplate | undefined;

  constructor(source: string, model: ChatModel) {
    this.source = source;
    this.family = familyOf(source);
    this.#model = model;
  }

  /** Throws a BerthError for a broken template or a limit, and any other error when it refuses the turns. */
  render({ turns, shape, tools = [], variables = {}, mark = asIs, now = new Date() }: TemplateInput): string {
    this.#program ??= parse(this.source);
    if (typeof this.#program === "function") return this.#program({ turns, tools, variables, mark, now });
    const { messageFields, toolVariables } = this.family.hooks ?? {};
    const messages = turns.map((turn) => {
      const message = messageOf(turn, shape, mark);
      for (const [name, value] of Object.entries(messageFields?.(turn, variables) ?? {}))
        message.set(name, fromJson(value, asIs));
      return message;
    });
    const values = new Map<string, JinjaValue>([
      ["messages", messages],
      ["bos_token", this.#model.bosText],
      ["eos_token", this.#model.eosText],
      ["add_generation_prompt", true],
      [
        "strftime_now",
        (call) => {
          const format = pythonStr(call.get(0), call.budget);
          call.budget.items(format.length);
          return strftime(format, now);
        },
      ],
      ["date_string", strftime("%d %b %Y", now)],
      ["datetime", strftime("%b %d %Y", now)],
    ]);
    const forTools = tools.length > 0 && { tools: tools.map(definitionOf), ...toolVariables?.(tools) };
    for (const [name, value] of Object.entries({ ...forTools, ...variables }))
      values.set(name, fromJson(value, mark));
    return render(this.#program, values);
  }
}

function parse(source: string): Statement[] | GoTemplate {
  const advice = "Package the model with another template, or send plain completions.";
  if (source.length > MAX_TEMPLATE_CHARACTERS) {
    const limit = `the limit of ${MAX_TEMPLATE_CHARACTERS} characters`;
    throw new BerthError("invalid_model", `The model's chat template is longer than ${limit}. ${advice}`);
  }
  const isGo = isGoTemplate(source);
  try {
    return isGo ? parseGoTemplate(source) : parseTemplate(source);
  } catch (cause) {
    const reason = BerthError.from(cause).message;
    throw new BerthError(
      "invalid_model",
      `The model's chat template is not valid ${isGo ? "Go" : "Jinja"} (${reason}). ${advice}`,
      { cause },
    );
  }
}

export function definitionOf({ name, description = "", parameters }: Tool): object {
  return { type: "function", function: { name, description, parameters } };
}

function messageOf(
  turn: ChatTurn,
  shape: MessageShape,
  mark: (text: string) => string,
): Map<JinjaValue, JinjaValue> {
  const { role, text, reasoning, calls, answers, results } = turn;
  const { reasoningIn = "reasoning_content" } = shape;
  const blocks: object[] = [{ type: "text", text }];
  const inContent = reasoning !== undefined && reasoningIn === "content";
  if (inContent) blocks.unshift({ type: "thinking", thinking: mark(reasoning) });
  const message = new Map<JinjaValue, JinjaValue>([
    ["role", role],
    ["content", shape.contentAsList || inContent ? fromJson(blocks, asIs) : text],
  ]);
  const others = {
    ...(inContent ? {} : { [reasoningIn]: reasoning }),
    name: answers?.name,
    tool_call_id: answers?.id,
    tool_calls: calls?.map(({ id, name, arguments: given }) => ({
      type: "function",
      function: { name, arguments: shape.argumentsAsText ? TEMPLATE_JSON.write(given) : given },
      id,
    })),
  };
  for (const [key, value] of Object.entries(others))
    if (value !== undefined) message.set(key, fromJson(value, mark));
  const responses = results?.map(({ answers, text }) => ({
    name: mark(answers?.name ?? ""),
    response: text,
  }));
  return responses ? message.set("tool_responses", fromJson(responses, asIs)) : message;
}
