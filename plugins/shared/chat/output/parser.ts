import type { OutputParser } from "../types.ts";
import { Answer } from "./answer.ts";
import type { Plan } from "./plan.ts";
import { readAnswer } from "./read-answer.ts";
import { HARMONY_MARKERS, readHarmony } from "./read-harmony.ts";

/** Cheap enough for the thread that decodes. */
export function createParser(plan: Plan): OutputParser {
  const { style, format, usedIds } = plan;
  if (style?.channels) {
    return new Answer({ read: (answer) => readHarmony(answer, plan), markers: HARMONY_MARKERS, usedIds });
  }
  const forms = format && plan.tools.length > 0 ? [format, ...(format.openers ?? [])] : [];
  const markers = [
    style?.open,
    style?.close,
    style?.wrappers,
    forms.map(({ open, head }) => [open, head]),
  ].join();
  return new Answer({ read: (answer) => readAnswer(answer, plan), markers, usedIds });
}
