import type { CallOptions, Client } from "./client.ts";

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

/** Uploads audio, and gives its text as it is heard. A stream is sent as it is read, which browsers cannot do. */
export async function* transcribe(
  client: Client,
  audio: Blob | AsyncIterable<Uint8Array>,
  name: string,
  { translate, signal, ...fields }: TranscribeOptions,
): AsyncGenerator<TranscriptEvent> {
  const form = new FormData();
  for (const [field, value] of Object.entries({ ...fields, stream: true, progress: true }))
    if (value !== undefined) form.set(field, String(value));
  form.set("file", audio instanceof Blob ? audio : new Blob(), name);
  const upload = audio instanceof Blob ? { body: form } : await withLastPart(form, audio);
  yield* client.events("POST", `/v1/audio/${translate ? "translations" : "transcriptions"}`, {
    ...upload,
    signal,
  });
}

/** A form whose last part, which is empty, is filled from `content`. A `FormData` would hold all of it in memory. */
async function withLastPart(form: FormData, content: AsyncIterable<Uint8Array>): Promise<CallOptions> {
  const encoded = new Response(form);
  const headers = { "content-type": encoded.headers.get("content-type") ?? "" };
  const text = await encoded.text();
  const end = text.lastIndexOf("\r\n--");
  async function* pieces(): AsyncGenerator<Uint8Array> {
    yield new TextEncoder().encode(text.slice(0, end));
    yield* content;
    yield new TextEncoder().encode(text.slice(end));
  }
  const source = pieces();
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const step = await source.next();
      if (step.done) controller.close();
      else controller.enqueue(step.value);
    },
  });
  return { headers, body };
}
