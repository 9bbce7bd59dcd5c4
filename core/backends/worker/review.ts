import * as v from "valibot";
import type { Backend, Engine, GenerateSetting, OptionSpec } from "../../../sdk/index.ts";
import { TASK_NAMES, TASKS, type TaskName } from "../../../sdk/tasks/index.ts";
import { messageOf } from "../../../spec/errors.ts";
import { describeIssue } from "../../../spec/parse.ts";
import { didYouMean } from "../../../spec/suggest.ts";
import { PLATFORMS } from "../declaration.ts";
import { checkedValue } from "../options.ts";
import { strayFields } from "./results.ts";

const hook = v.optional(v.function());
const flag = v.optional(v.boolean());
const checkedAtOpen = v.optional(v.unknown());

const OPTION = {
  type: checkedAtOpen,
  description: checkedAtOpen,
  default: v.optional(v.union([v.string(), v.number(), v.boolean()])),
  choices: checkedAtOpen,
  pattern: checkedAtOpen,
  min: v.optional(v.number()),
  max: v.optional(v.number()),
  flags: checkedAtOpen,
  trusted: flag,
  placesOnGpu: flag,
} satisfies Record<keyof OptionSpec, v.GenericSchema>;

const BACKEND = {
  apiVersion: checkedAtOpen,
  name: checkedAtOpen,
  description: checkedAtOpen,
  formats: v.array(
    v.object({
      name: v.string(),
      priority: checkedAtOpen,
      projector: flag,
      detect: hook,
      converts: checkedAtOpen,
    }),
  ),
  platforms: v.optional(v.array(v.picklist(PLATFORMS))),
  options: v.optional(v.record(v.string(), v.object(OPTION))),
  draftModels: flag,
  installSize: v.optional(v.string()),
  convert: hook,
  cluster: hook,
  loadRank: hook,
  needs: checkedAtOpen,
  ...{ probe: hook, install: hook, uninstall: hook, describe: hook, estimate: hook, plan: hook, load: hook },
} satisfies Record<keyof Backend, v.GenericSchema>;

const GENERATE_SETTINGS: Record<GenerateSetting, 1> = {
  ...{ temperature: 1, topP: 1, topK: 1, minP: 1, typicalP: 1, seed: 1, logitBias: 1, ignoreEos: 1 },
  ...{ presencePenalty: 1, frequencyPenalty: 1, repeatPenalty: 1, repeatLastN: 1 },
  ...{ topNSigma: 1, temperatureRange: 1, temperatureExponent: 1, xtcProbability: 1, xtcThreshold: 1 },
  ...{ mirostat: 1, mirostatEntropy: 1, mirostatRate: 1 },
  ...{ dryMultiplier: 1, dryBase: 1, dryAllowedLength: 1, dryWindow: 1, dryBreakers: 1 },
  ...{ stop: 1, responseFormat: 1, grammar: 1, logprobs: 1, images: 1, tools: 1, toolChoice: 1 },
  ...{ reasoning: 1, reasoningBudget: 1, prefill: 1, templateArguments: 1 },
  ...{ textInput: 1, tokenInput: 1, promptLogprobs: 1, suffix: 1, otherFiles: 1 },
};

const SETTINGS = [GENERATE_SETTINGS, ...Object.values(TASKS).map(({ settings }) => settings ?? {})].flatMap(
  Object.keys,
);

const setting = v.pipe(
  v.string(),
  v.check(
    (name) => SETTINGS.includes(name),
    ({ input }) => `there is no setting "${input}".${didYouMean(input, SETTINGS)}`,
  ),
);

const ENGINE = {
  contextSize: v.optional(v.pipe(v.number(), v.integer(), v.minValue(1))),
  settings: v.optional(v.array(setting)),
  failed: v.optional(v.instance(Promise)),
  clearCache: hook,
  close: hook,
  ...(Object.fromEntries(TASK_NAMES.map((name) => [name, hook])) as Record<TaskName, typeof hook>),
} satisfies Record<keyof Engine, v.GenericSchema>;

/** Both may carry fields of their own, so at the top only a near miss of one of the contract's is a fault. */
function problemsOf(entries: v.ObjectEntries, subject: object): string[] {
  const result = v.safeParse(v.object(entries), subject);
  if (!result.success) return result.issues.map(describeIssue);
  return strayFields({ ...subject }, result.output).flatMap((path) => {
    const unused = Object.keys(entries).filter((name) => !(name in subject));
    const hint = path.includes(".") ? undefined : didYouMean(path, unused);
    return hint === "" ? [] : `${path} is not in the contract.${hint ?? ""}`;
  });
}

/** What the daemon lets pass in a declaration, and `plugin test` does not. */
export function reviewBackend(backend: Backend): string[] {
  const defaults = Object.entries(backend.options ?? {}).flatMap(([name, spec]) => {
    try {
      new RegExp(spec.pattern ?? "");
      if (spec.default === undefined || spec.default === "") return [];
      const isTyped = checkedValue("its default", spec, spec.default) === spec.default;
      return isTyped ? [] : `options.${name}: its default is not of the type ${spec.type}`;
    } catch (error) {
      return `options.${name}: ${messageOf(error)}`;
    }
  });
  return [...problemsOf(BACKEND, backend), ...defaults];
}

export function reviewEngine(engine: Engine): string[] {
  return problemsOf(ENGINE, engine);
}
