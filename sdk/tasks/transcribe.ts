import * as v from "valibot";
import { transcribeChecks } from "../conformance/transcribe.ts";
import type { TranscribeRequest, TranscribeSetting } from "../request.ts";
import { finite, partsNeeding, tagged, text } from "./schemas.ts";
import type { TaskFor } from "./task.ts";

const span = { text, start: finite, end: finite };

export const transcribeTask: TaskFor<"transcribe"> = {
  capability: "transcribe",
  verb: "transcribe speech",
  mode: "transcription",
  streams: true,
  files: ["audio"],
  settings: {
    language: ({ language }) => language,
    prompt: ({ prompt }) => prompt,
    temperature: ({ temperature }) => temperature,
    translation: ({ translate }) => translate,
    segmentTimes: ({ times }) => times,
    wordTimes: ({ times }) => times === "word",
  } satisfies Record<TranscribeSetting, (request: TranscribeRequest) => unknown>,
  contract: v.variant("type", [
    tagged("progress", { seconds: finite, totalSeconds: v.optional(finite) }),
    tagged("segment", { ...span, words: v.optional(v.array(v.object(span))) }),
    tagged("finish", { seconds: finite, language: v.optional(text) }),
  ]),
  needed: partsNeeding({ segment: span, finish: { seconds: finite } }),
  tally(part) {
    if (part.type === "segment") return { text: part.text };
    return part.type === "finish" ? { audioSeconds: part.seconds } : {};
  },
  checks: transcribeChecks,
};
