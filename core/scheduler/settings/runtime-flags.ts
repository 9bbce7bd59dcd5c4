import * as v from "valibot";
import type { OptionSpec, Sampling } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { isJsonObject } from "../../../spec/objects.ts";
import { checkedValue, type RuntimeFlag } from "../../backends/options.ts";
import { MAX_CONTEXT_SIZE, MAX_SLOTS } from "../../config/settings.ts";

/** Settings that Berth applies itself, whatever the backend. */
export interface CommonSettings {
  contextSize?: number;
  slots?: number;
  threads?: number;
  maxTokens?: number;
  think?: boolean;
  cachePrompt?: boolean;
  sampling: Sampling;
  /** False answers after a last message from the assistant, instead of continuing it. */
  prefill?: boolean;
  templateArguments?: Record<string, unknown>;
  grammar?: string;
  schema?: Record<string, unknown>;
  reasoningInText?: "text" | "both";
  /** False loads the model without its projector. */
  projector?: boolean;
  draftTokens?: number;
  draftProbability?: number;
}

type Bounds = Omit<OptionSpec, "description">;
type CommonFlag = [flags: string[], bounds: Bounds, apply: (settings: CommonSettings, value: number) => void];

const whole = (min?: number, max?: number): Bounds => ({ type: "integer", min, max });
const real = (min?: number, max?: number): Bounds => ({ type: "number", min, max });
const SWITCH: Bounds = { type: "boolean" };

// As in llama.cpp, a size of 0 or -1 leaves the choice to the server.
const size =
  (key: "contextSize" | "slots" | "threads" | "maxTokens" | "draftTokens"): CommonFlag[2] =>
  (settings, value) => {
    settings[key] = value > 0 ? value : undefined;
  };
const sampling =
  (key: Exclude<keyof Sampling, "logitBias" | "ignoreEos" | "dryBreakers">): CommonFlag[2] =>
  (settings, value) => {
    settings.sampling[key] = key === "seed" && value < 0 ? undefined : value;
  };

const COMMON_FLAGS: readonly CommonFlag[] = [
  [["--ctx-size", "-c", "--max-model-len"], whole(-1, MAX_CONTEXT_SIZE), size("contextSize")],
  [["--parallel", "-np", "--max-num-seqs"], whole(-1, MAX_SLOTS), size("slots")],
  [["--threads", "-t"], whole(-1, 1024), size("threads")],
  [["--n-predict", "--predict", "-n"], whole(-1), size("maxTokens")],
  [["--temp", "--temperature"], real(0), sampling("temperature")],
  [["--top-p"], real(0, 1), sampling("topP")],
  [["--top-k"], whole(0), sampling("topK")],
  [["--min-p"], real(0, 1), sampling("minP")],
  [["--typical"], real(0, 1), sampling("typicalP")],
  [["--seed", "-s"], whole(-1), sampling("seed")],
  [["--presence-penalty"], real(), sampling("presencePenalty")],
  [["--frequency-penalty"], real(), sampling("frequencyPenalty")],
  [["--repeat-penalty"], real(0), sampling("repeatPenalty")],
  [["--repeat-last-n"], whole(-1), sampling("repeatLastN")],
  [["--ignore-eos"], SWITCH, (settings, on) => Object.assign(settings.sampling, { ignoreEos: on === 1 })],
  [
    ["--reasoning-budget"],
    whole(-1, 0),
    (settings, budget) => Object.assign(settings, { think: budget !== 0 }),
  ],
  [["--prefill-assistant"], SWITCH, (settings, on) => Object.assign(settings, { prefill: on === 1 })],
  [["--no-prefill-assistant"], SWITCH, (settings, on) => Object.assign(settings, { prefill: on === 0 })],
  [["--mmproj-auto"], SWITCH, (settings, on) => Object.assign(settings, { projector: on === 1 })],
  [
    ["--no-mmproj", "--no-mmproj-auto"],
    SWITCH,
    (settings, on) => Object.assign(settings, { projector: on === 0 }),
  ],
  [["--draft-max", "--draft-n-max", "--spec-draft-n-max"], whole(1, 256), size("draftTokens")],
  [
    ["--draft-p-min", "--spec-draft-p-min"],
    real(0, 1),
    (settings, draftProbability) => Object.assign(settings, { draftProbability }),
  ],
  [["--no-cache-prompt"], SWITCH, (settings, on) => Object.assign(settings, { cachePrompt: on === 0 })],
  [
    // These ask for what Berth always does, or cannot change an answer.
    [
      ...["--jinja", "--cont-batching", "-cb", "--cache-prompt", "--no-context-shift"],
      ...[
        "--embeddings",
        "--embedding",
        "--rerank",
        "--reranking",
        "--metrics",
        "--no-metrics",
        "--no-webui",
      ],
      ...["--verbose", "-v", "--no-warmup", "--no-perf", "--no-slots"],
    ],
    SWITCH,
    () => undefined,
  ],
];

type TextFlag = [
  flags: string[],
  read: (text: string, subject: string) => Partial<CommonSettings>,
  choices?: string[],
];

const REASONING_FORMATS: Readonly<Record<string, CommonSettings["reasoningInText"]>> = {
  auto: undefined,
  deepseek: undefined,
  "deepseek-legacy": "both",
  none: "text",
};

const TEXT_FLAGS: readonly TextFlag[] = [
  [["--chat-template-kwargs"], (text, subject) => ({ templateArguments: jsonObjectIn(text, subject) })],
  [["--grammar"], (grammar) => ({ grammar, schema: undefined })],
  [["--json-schema", "-j"], (text, subject) => ({ schema: jsonObjectIn(text, subject), grammar: undefined })],
  [
    ["--reasoning-format"],
    (name) => ({ reasoningInText: REASONING_FORMATS[name] }),
    Object.keys(REASONING_FORMATS),
  ],
];

/** Backends know these by their long names. */
const LONG_NAMES: Readonly<Record<string, string>> = {
  "-kvo": "--kv-offload",
  "-nkvo": "--no-kv-offload",
  "-nr": "--no-repack",
  "--spec-draft-ngl": "--gpu-layers-draft",
};

function jsonObjectIn(text: string, subject: string): Record<string, unknown> {
  const { success, output } = v.safeParse(v.pipe(v.string(), v.parseJson()), text);
  if (success && isJsonObject(output)) return output;
  throw new BerthError("invalid_request", `${subject} takes a JSON object, not "${text}".`);
}

/** Takes out the flags that Berth applies itself, and leaves the rest for the backend. */
export function readRuntimeFlags(words: readonly string[]): { common: CommonSettings; flags: RuntimeFlag[] } {
  const common: CommonSettings = { sampling: {} };
  const flags: RuntimeFlag[] = [];
  for (const { flag, value } of pairUp(words)) {
    const subject = `Runtime flag "${flag}"`;
    const [, read, choices] = TEXT_FLAGS.find(([names]) => names.includes(flag)) ?? [];
    if (read) {
      Object.assign(common, read(String(checkedValue(subject, { type: "string", choices }, value)), subject));
      continue;
    }
    const [, bounds, apply] = COMMON_FLAGS.find(([names]) => names.includes(flag)) ?? [];
    // Turning reasoning on or off works everywhere, but a budget needs an engine that counts it.
    const isBudget = flag === "--reasoning-budget" && Number(value) > 0;
    if (bounds === undefined || apply === undefined || isBudget)
      flags.push({ flag: LONG_NAMES[flag] ?? flag, value });
    else {
      const given = value ?? (bounds === SWITCH ? true : undefined);
      apply(common, Number(checkedValue(subject, bounds, given)));
    }
  }
  return { common, flags };
}

function pairUp(words: readonly string[]): RuntimeFlag[] {
  const pairs: RuntimeFlag[] = [];
  for (const word of words) {
    const last = pairs.at(-1);
    if (/^--?[a-zA-Z]/.test(word)) {
      const [flag = word, value] = word.split(/=(.*)/s);
      pairs.push({ flag, value });
    } else if (last && last.value === undefined) last.value = word;
    else
      throw new BerthError("invalid_request", `The runtime flags hold "${word}", which belongs to no flag.`);
  }
  return pairs;
}

/** Splits a line as a shell would, with quotes and backslashes but no expansion. */
export function splitWords(line: string): string[] {
  const piece = /'([^']*)'|"((?:\\.|[^"\\])*)"|\\(.)|([^\s'"\\]+)/gs;
  const word = new RegExp(`(?:${piece.source})+`, "gs");
  if (line.replace(word, "").trim() !== "") {
    throw new BerthError("invalid_request", `The runtime flags have a quote that is never closed: ${line}`);
  }
  const unquote = (_: string, single?: string, double?: string, escaped?: string, bare?: string): string =>
    single ?? double?.replace(/\\(["\\])/g, "$1") ?? escaped ?? bare ?? "";
  return (line.match(word) ?? []).map((text) => text.replace(piece, unquote));
}
