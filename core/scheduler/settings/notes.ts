import { messageOf } from "../../../spec/errors.ts";
import { skippedFlags } from "../../backends/options.ts";
import { TUNING_FLAGS } from "../../backends/tuning-flags.ts";
import type { LoadPlan } from "../planner.ts";
import { effectiveSettings } from "./effective.ts";
import type { ModelSettings } from "./model-settings.ts";

const ALSO_SET_BY_FLAGS = {
  contextSize: "The context size",
  slots: "The number of requests at once",
  think: "Whether the model thinks",
} as const;

/** Says which of a model's settings will not have the effect that they seem to. `plan` is missing if it is not stored. */
export async function notesOnSettings(
  saved: ModelSettings,
  plan: (() => Promise<LoadPlan>) | undefined,
): Promise<string[]> {
  const effective = effectiveSettings(saved);
  const overridden = (["contextSize", "slots", "think"] as const)
    .filter((name) => saved[name] !== undefined && saved[name] !== effective[name])
    .map(
      (name) =>
        `${ALSO_SET_BY_FLAGS[name]} is set to ${saved[name]}, but a runtime flag makes it ${effective[name]}. Remove the flag to use this setting.`,
    );
  const { contextSize, wishes, draftTokens, draftProbability } = effective;
  const draftless = (draftTokens ?? draftProbability) !== undefined && !saved.draft;
  const notes = draftless
    ? [...overridden, "The flags for a draft model do nothing, since none is set."]
    : overridden;
  // Planning may start a worker, so it is left out where it could add nothing.
  if (!plan || (contextSize === undefined && !wishes.flags.some(({ flag }) => TUNING_FLAGS.has(flag))))
    return notes;
  try {
    const planned = await plan();
    return [...notes, noteOnContext(contextSize ?? 0, planned), noteOnFlags(planned)].filter(
      (note) => note !== undefined,
    );
  } catch (error) {
    return [...notes, `The model cannot load with these settings. ${messageOf(error)}`];
  }
}

function noteOnFlags({ backend, settings }: LoadPlan): string | undefined {
  const skipped = skippedFlags(backend, settings.wishes);
  if (skipped.length === 0) return undefined;
  return `${backend.name} runs without ${skipped.join(", ")}, which cannot change an answer.`;
}

function noteOnContext(
  wanted: number,
  { shape, description: { contextLength } }: LoadPlan,
): string | undefined {
  if (shape.contextSize < wanted)
    return `The model cannot reach a context of ${wanted} tokens, and gets ${shape.contextSize}.`;
  if (contextLength === undefined || wanted <= contextLength) return undefined;
  return `The model was trained for a context of ${contextLength} tokens, and cannot make good use of ${wanted}.`;
}
