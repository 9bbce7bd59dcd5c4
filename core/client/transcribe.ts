import type { Client } from "./client.ts";

export type TranscriptEvent =
  | { type: "transcript.text.delta"; delta: string }
  | { type: "transcript.progress"; seconds: number; total_seconds?: number }
  | { type: "transcript.text.done"; text: string };

export interface TranscribeOptions {
  model: string;
  language?: string;
  prompt?: string;
  temperature?: number;
  translate?: boolean;
  signal?: AbortSignal;
}

/** Uploads audio, and gives its text as it is heard. */
export function transcribe(
  client: Client,
  audio: Blob,
  name: string,
  { translate, signal, ...fields }: TranscribeOptions,
): AsyncGenerator<TranscriptEvent> {
  const body = new FormData();
  for (const [field, value] of Object.entries({ ...fields, stream: true, progress: true }))
    if (value !== undefined) body.set(field, String(value));
  body.set("file", audio, name);
  return client.events("POST", `/v1/audio/${translate ? "translations" : "transcriptions"}`, {
    body,
    signal,
  });
}
