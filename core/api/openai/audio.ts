import * as v from "valibot";
import type { TranscriptPart } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { defined } from "../../../spec/objects.ts";
import { between, invalid, ModelName, refuseSettings, unsupported } from "../common/fields.ts";
import { FormFile, withForm } from "../http/form.ts";
import type { Handler } from "../http/route.ts";
import { sseFrame } from "../http/stream.ts";
import { eventStream } from "./dialect.ts";
import { type Segment, TRANSCRIPT_FORMATS, type Transcript, textOf, usageOf } from "./transcript-formats.ts";

const Flag = v.pipe(
  v.string(),
  v.toLowerCase(),
  v.picklist(["true", "false"]),
  v.transform((text) => text === "true"),
);
const Granularity = v.picklist(["segment", "word"]);

const Form = v.looseObject({
  file: FormFile,
  model: ModelName,
  language: v.optional(v.string()),
  prompt: v.optional(v.string()),
  temperature: v.optional(v.pipe(v.string(), v.transform(Number), between(0, 1))),
  response_format: v.optional(
    v.picklist(["json", "text", "verbose_json", "srt", "vtt", "diarized_json"]),
    "json",
  ),
  timestamp_granularities: v.optional(v.union([Granularity, v.array(Granularity)]), []),
  stream: v.optional(Flag),
  /** Berth's own: a stream also says how far it has come. */
  progress: v.optional(Flag),
});

function audioHandler(task: Transcript["task"]): Handler {
  return withForm(Form, async (context, form) => {
    const { response_format: format } = form;
    if (format === "diarized_json")
      throw unsupported("response_format diarized_json", "Ask for verbose_json.");
    refuseSettings(form, { include: [], known_speaker_names: [], known_speaker_references: [] });
    const hasTimes = format !== "json" && format !== "text";
    if (form.stream && hasTimes) throw invalid("stream", "works only with the response_format json or text");
    const wantsWords = [form.timestamp_granularities].flat().includes("word");
    if (wantsWords && format !== "verbose_json")
      throw invalid("timestamp_granularities", "needs the response_format verbose_json");

    const parts = context.inference.transcribe(
      { model: form.model },
      defined({
        audio: form.file,
        language: form.language === "auto" ? undefined : form.language || undefined,
        prompt: form.prompt || undefined,
        temperature: form.temperature,
        translate: task === "translate",
        times: wantsWords ? "word" : hasTimes ? "segment" : undefined,
      }),
    );
    if (form.stream) return eventStream(frames(parts, form.progress), context);
    const segments: Segment[] = [];
    for await (const part of parts) {
      if (part.type === "segment") segments.push(part);
      if (part.type === "finish") return TRANSCRIPT_FORMATS[format]({ ...part, task, segments });
    }
    throw unfinished();
  });
}

export const transcriptions = audioHandler("transcribe");
export const translations = audioHandler("translate");

async function* frames(parts: AsyncIterable<TranscriptPart>, withProgress = false): AsyncGenerator<string> {
  const segments: Segment[] = [];
  for await (const part of parts) {
    if (part.type === "finish")
      return yield sseFrame({
        type: "transcript.text.done",
        text: textOf(segments),
        usage: usageOf(part.seconds),
      });
    if (part.type === "segment") {
      yield sseFrame({
        type: "transcript.text.delta",
        delta: segments.length === 0 ? part.text.trimStart() : part.text,
      });
      segments.push(part);
    } else if (withProgress) {
      yield sseFrame({
        type: "transcript.progress",
        seconds: part.seconds,
        total_seconds: part.totalSeconds,
      });
    }
  }
  throw unfinished();
}

function unfinished(): BerthError {
  return new BerthError(
    "engine_failed",
    'The backend ended its transcript without a finish part. See "berth logs".',
  );
}
