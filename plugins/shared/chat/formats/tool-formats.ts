import type { NotationName } from "../grammar/notations.ts";

/** Arguments written one by one, with strings bare and other values as JSON. */
export interface Tags {
  /** Holds `{key}`, and `{isString}` where the model says which kind of value follows. */
  open: string;
  /** Where it is empty, strings are JSON too. */
  close: string;
  /** Whitespace after each argument. */
  after?: string;
  separator?: string;
}

/**
 * How a family of models writes tool calls: `open`, then `head`, arguments and `tail` for each call with
 * `separator` between, then `close`. The grammar, the parser and the recogniser all work from this.
 */
export interface ToolFormat {
  name: string;
  /** The beginning of `open + head`. Where it appears in an answer, calls begin. */
  trigger?: string;
  open?: string;
  /** Holds `{name}`, and perhaps `{id}` or `{index}`. */
  head: string;
  arguments: NotationName | Tags;
  tail?: string;
  /** Left out, an answer holds one call at most. */
  separator?: string;
  close?: string;
  /** Spellings with no trigger, which count only at the very start of an answer. */
  openers?: readonly Pick<ToolFormat, "open" | "head" | "tail" | "close">[];
  /** Text by which to know a template that does not render calls itself. */
  hint?: string;
  /** The only call IDs that the template takes. */
  ids?: "nine-characters" | "numbered";
  /** Whether the model may begin a call without closing its reasoning. */
  endsReasoning?: boolean;
}

const BARE_JSON = { head: '{"name": "{name}", "arguments": ', tail: "}" };
const JSON_CALL = { ...BARE_JSON, arguments: "json" } as const;
const LLAMA_HEAD = '{"name": "{name}", "parameters": ';

const HERMES: ToolFormat = {
  name: "Hermes",
  trigger: "<tool_call>",
  head: `<tool_call>\n${BARE_JSON.head}`,
  arguments: "json",
  tail: "}\n</tool_call>",
  separator: "\n",
  openers: [BARE_JSON, { ...BARE_JSON, open: "```json\n", close: "\n```" }],
  hint: "<tool_call>",
};

/**
 * For a template with no tools, or with a format that is not in the table. It allows one call to an
 * answer, because a model that was not trained on tools goes on making calls until it runs out of room.
 */
export const GENERIC: ToolFormat = { ...HERMES, name: "generic", separator: undefined };

/** Calls are one kind of channel message, so this format has a reader of its own. */
export const HARMONY: ToolFormat = {
  name: "Harmony",
  head: " to=functions.{name}<|channel|>commentary json<|message|>",
  arguments: "free-json",
};

function jsonList(name: string, open: string, close = ""): ToolFormat {
  return { name, ...JSON_CALL, trigger: open, open: `${open}[`, separator: ", ", close: `]${close}` };
}

function functionTags(name: string, tag: string, aroundValue: string): ToolFormat {
  return {
    name,
    trigger: `<${tag}>`,
    head: `<${tag}>\n<function={name}>\n`,
    arguments: { open: `<parameter={key}>${aroundValue}`, close: `${aroundValue}</parameter>`, after: "\n" },
    tail: `</function>\n</${tag}>`,
    separator: "\n",
    // These models sometimes leave out the outer tag.
    openers: [{ head: "<function={name}>\n", tail: "</function>" }],
    endsReasoning: true,
  };
}

function invokeTags(name: string, block: string, prefix: string, attributes = ""): ToolFormat {
  return {
    name,
    trigger: `<${block}>`,
    open: `<${block}>\n`,
    head: `<${prefix}invoke name="{name}">\n`,
    arguments: {
      open: `<${prefix}parameter name="{key}"${attributes}>`,
      close: `</${prefix}parameter>`,
      after: "\n",
    },
    tail: `</${prefix}invoke>`,
    separator: "\n",
    close: `\n</${block}>`,
  };
}

function glm(gap: string): ToolFormat {
  return {
    name: "GLM",
    trigger: "<tool_call>",
    head: `<tool_call>{name}${gap}`,
    arguments: { open: `<arg_key>{key}</arg_key>${gap}<arg_value>`, close: "</arg_value>", after: gap },
    tail: "</tool_call>",
    separator: gap,
  };
}

const MISTRAL = {
  name: "Mistral",
  trigger: "[TOOL_CALLS]",
  arguments: "json",
  separator: "",
  ids: "nine-characters",
} as const;

const DEEPSEEK = {
  trigger: "<｜tool▁calls▁begin｜>",
  open: "<｜tool▁calls▁begin｜>",
  arguments: "json",
  close: "<｜tool▁calls▁end｜>",
} as const;

/** The first that matches wins, so a format comes before any whose calls are part of its own. */
export const TOOL_FORMATS: readonly ToolFormat[] = [
  HARMONY,
  { ...jsonList("Granite 3", "<|tool_call|>"), hint: "<|tool_call|>" },
  HERMES,
  functionTags("Qwen XML", "tool_call", "\n"),
  functionTags("Seed", "seed:tool_call", ""),
  { ...MISTRAL, head: "[TOOL_CALLS]{name}[ARGS]" },
  { ...MISTRAL, head: "[TOOL_CALLS]{name}[CALL_ID]{id}[ARGS]" },
  { ...MISTRAL, ...jsonList("Mistral", "[TOOL_CALLS]") },
  {
    name: "Gemma 4",
    trigger: "<|tool_call>",
    head: "<|tool_call>call:{name}",
    arguments: "gemma",
    tail: "<tool_call|>",
    separator: "",
  },
  {
    ...DEEPSEEK,
    name: "DeepSeek V3.1",
    head: "<｜tool▁call▁begin｜>{name}<｜tool▁sep｜>",
    tail: "<｜tool▁call▁end｜>",
    separator: "",
  },
  {
    ...DEEPSEEK,
    name: "DeepSeek R1",
    head: "<｜tool▁call▁begin｜>function<｜tool▁sep｜>{name}\n```json\n",
    tail: "\n```<｜tool▁call▁end｜>",
    separator: "\n",
    hint: "<｜tool▁calls▁begin｜>",
  },
  invokeTags("DeepSeek DSML", "｜DSML｜function_calls", "｜DSML｜", ' string="{isString}"'),
  invokeTags("DeepSeek DSML", "｜DSML｜tool_calls", "｜DSML｜", ' string="{isString}"'),
  invokeTags("MiniMax M2", "minimax:tool_call", ""),
  glm("\n"),
  glm(""),
  {
    name: "Kimi K2",
    trigger: "<|tool_calls_section_begin|>",
    open: "<|tool_calls_section_begin|>",
    head: "<|tool_call_begin|>functions.{name}:{index}<|tool_call_argument_begin|>",
    arguments: "json",
    tail: "<|tool_call_end|>",
    separator: "",
    close: "<|tool_calls_section_end|>",
    ids: "numbered",
    endsReasoning: true,
  },
  {
    name: "LFM2",
    trigger: "<|tool_call_start|>",
    open: "<|tool_call_start|>[",
    head: "{name}(",
    arguments: { open: "{key}=", close: "", separator: ", " },
    tail: ")",
    separator: ", ",
    close: "]<|tool_call_end|>",
    hint: "List of tools: ",
  },
  {
    name: "Command",
    trigger: "<|START_ACTION|>",
    open: "<|START_ACTION|>[\n    ",
    head: '{"tool_call_id": "{index}", "tool_name": "{name}", "parameters": ',
    arguments: "json",
    tail: "}",
    separator: ",\n    ",
    close: "\n]<|END_ACTION|>",
  },
  {
    name: "Functionary 3.1",
    trigger: "<function=",
    head: "<function={name}>",
    arguments: "json",
    tail: "</function>",
    separator: "",
  },
  jsonList("Nemotron", "<TOOLCALL>", "</TOOLCALL>"),
  jsonList("Apriel", "<tool_calls>", "</tool_calls>"),
  { ...jsonList("Apertus", "<|tools_prefix|>", "<|tools_suffix|>"), head: '{"{name}": ' },
  {
    ...JSON_CALL,
    name: "MiniMax M1",
    trigger: "<tool_calls>",
    open: "<tool_calls>\n",
    separator: "\n",
    close: "\n</tool_calls>",
  },
  { ...JSON_CALL, name: "GigaChat 3.1", trigger: "<|function_call|>", open: "<|function_call|>" },
  {
    name: "Llama 3",
    head: LLAMA_HEAD,
    arguments: "json",
    tail: "}",
    openers: ["", "<|python_tag|>"].flatMap((open) => [
      { open, head: LLAMA_HEAD, tail: "}" },
      { open, head: `{"type": "function", ${LLAMA_HEAD.slice(1)}`, tail: "}" },
    ]),
  },
];

/** Each opener as a format of its own, for one call. */
export function openersOf(format: ToolFormat): ToolFormat[] {
  return (format.openers ?? []).map((opener) => ({
    name: format.name,
    arguments: format.arguments,
    ...opener,
  }));
}

export function isTagged(style: NotationName | Tags): style is Tags {
  return typeof style === "object";
}
