// To add a format, add an entry to `TOOL_FORMATS`. Whitespace need not be exact: each template's own is used.

import { GEMMA_4 } from "./irregular/gemma.ts";
import { HARMONY } from "./irregular/harmony.ts";
import { KIMI_K2 } from "./irregular/kimi-k2.ts";
import type { ToolFormat } from "./types.ts";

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
 * For a template with no tools, or with a format that is not in the table.
 * A model that was not trained on tools may go on repeating its calls until it runs out of room.
 */
export const GENERIC: ToolFormat = { ...HERMES, name: "generic", endsAtRepeat: true };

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

/** GLM's tags, to whose names other families add a prefix or a suffix. */
function keyValueTags(name: string, tag: (word: string) => string): ToolFormat {
  return {
    name,
    trigger: `<${tag("tool_call")}>`,
    head: `<${tag("tool_call")}>{name}`,
    arguments: {
      open: `<${tag("arg_key")}>{key}</${tag("arg_key")}><${tag("arg_value")}>`,
      close: `</${tag("arg_value")}>`,
    },
    tail: `</${tag("tool_call")}>`,
    separator: "",
  };
}

const inBlock = (tag: string) => ({ trigger: `<${tag}>`, open: `<${tag}>\n`, close: `\n</${tag}>` });

/** Their templates write an ID after the arguments of an earlier call, so the model may too. */
const TAIL_WITH_ID = '{?, "id": "{id}"}}';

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
  { ...MISTRAL, ...jsonList("Mistral", "[TOOL_CALLS]"), tail: TAIL_WITH_ID },
  GEMMA_4,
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
  {
    name: "MiniMax M3",
    trigger: "]<]minimax[>[<tool_call>",
    open: "]<]minimax[>[<tool_call>\n",
    head: ']<]minimax[>[<invoke name="{name}">',
    arguments: "nested-tags",
    tail: "]<]minimax[>[</invoke>",
    separator: "\n",
    close: "\n]<]minimax[>[</tool_call>",
  },
  {
    ...invokeTags("Muse", "atem:function_calls", "atem:"),
    ...{ trigger: undefined, open: undefined, close: undefined },
    head: ' to={name}<|message|><atem:function_calls>\n<atem:invoke name="{name}">\n',
    tail: "</atem:invoke>\n</atem:function_calls>",
    separator: "<|eom|><|start|>assistant",
  },
  keyValueTags("GLM", (word) => word),
  { ...keyValueTags("K2 Horizon", (word) => `ifm|${word}`), ...inBlock("ifm|tool_calls") },
  {
    ...keyValueTags("Hy3", (word) => `${word}:opensource`),
    ...inBlock("tool_calls:opensource"),
    head: "<tool_call:opensource>{name}<tool_sep:opensource>",
  },
  KIMI_K2,
  {
    name: "Kimi K3",
    trigger: "<|open|>tools<|sep|>",
    // Calls follow the text's section, even an empty one.
    open: "{?<|open|>response<|sep|>}{?<|close|>response<|sep|>}<|open|>tools<|sep|>",
    head: '<|open|>call tool="{name}" index="{index}"<|sep|>',
    arguments: {
      open: '<|open|>argument key="{key}" type="{type}"<|sep|>',
      close: "<|close|>argument<|sep|>",
    },
    tail: "<|close|>call<|sep|>",
    separator: "",
    close: "<|close|>tools<|sep|>",
  },
  {
    name: "MiniCPM5",
    trigger: '<function name="',
    head: '<function name="{name}">',
    arguments: {
      open: '<param name="{key}">',
      close: "</param>",
      escape: { open: "<![CDATA[", close: "]]>" },
    },
    tail: "</function>",
    separator: "\n",
  },
  {
    name: "Solar Open",
    open: "<|tool_calls|>",
    head: "<|tool_call:begin|>{id}<|tool_call:name|>{name}<|tool_call:args|>",
    arguments: "json",
    tail: "<|tool_call:end|>",
    separator: "",
  },
  {
    name: "LFM2",
    trigger: "<|tool_call_start|>",
    open: "<|tool_call_start|>[",
    head: "{name}(",
    arguments: { open: "{key}=", close: "", separator: ", ", python: true },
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
    name: "Command R+",
    trigger: "Action:",
    weakTrigger: true,
    open: "{?\n}Action:\n```json\n[\n    ",
    head: '{"tool_name": "{name}", "parameters": ',
    arguments: "json",
    tail: "}",
    separator: ",\n    ",
    close: "\n]```",
    noTool: "directly-answer",
  },
  {
    name: "Functionary 3.2",
    trigger: ">>>",
    weakTrigger: true,
    head: ">>>{name}\n",
    arguments: "json",
    separator: "",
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
  { ...jsonList("Apriel", "<tool_calls>", "</tool_calls>"), open: "{?\n}<tool_calls>[", tail: TAIL_WITH_ID },
  { ...jsonList("FireFunction", "functools"), weakTrigger: true, open: "{? }functools[" },
  { ...jsonList("Apertus", "<|tools_prefix|>", "<|tools_suffix|>"), head: '{"{name}": ' },
  { ...JSON_CALL, name: "MiniMax M1", ...inBlock("tool_calls"), separator: "\n" },
  {
    ...JSON_CALL,
    name: "GigaChat 3",
    trigger: "<|message_sep|>\n\nfunction call<|role_sep|>",
    open: "<|message_sep|>\n\nfunction call<|role_sep|>\n",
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
