import { BerthError } from "../../../../spec/errors.ts";
import { client } from "../api/client.ts";
import { openaiChunks } from "../api/streams.ts";
import { draftStore } from "../state/saved.ts";
import { Observable } from "../state/store.ts";
import { type Call, type ChatOptions, type ImageOptions, imageCall } from "./calls.ts";

export interface Picture {
  prompt: string;
  png: string;
  seed: number;
}

type ImageChunk =
  | { type: "image_generation.progress"; step: number; total_steps: number }
  | { type: "image_generation.completed"; b64_json: string; seed: number };

export const options = draftStore<ChatOptions & ImageOptions & { model: string; draft: string }>(
  "playground",
  {
    ...{ model: "", draft: "" },
    ...{ system: "", temperature: "", maxTokens: "", think: true },
    ...{ negativePrompt: "", size: "512x512", steps: "", seed: "" },
  },
);

export const gallery = new Observable<{
  pictures: readonly Picture[];
  step?: [number, number];
  error?: string;
}>({
  pictures: [],
});

/** Set while an answer or an image is being made. */
export const work = new Observable<AbortController | undefined>(undefined);

export async function run<Chunk>(
  { path, body }: Call,
  onChunk: (chunk: Chunk, requestId: string | undefined) => void,
): Promise<{ stopped: boolean; error?: BerthError }> {
  const stop = new AbortController();
  work.set(stop);
  try {
    const response = await client.send("POST", path, {
      json: { ...body, stream: true },
      signal: stop.signal,
    });
    const requestId = response.headers.get("x-request-id") ?? undefined;
    for await (const chunk of openaiChunks<Chunk>(response)) onChunk(chunk, requestId);
    return { stopped: false };
  } catch (error) {
    return stop.signal.aborted ? { stopped: true } : { stopped: false, error: BerthError.from(error) };
  } finally {
    work.set(undefined);
  }
}

export async function draw(model: string, prompt: string): Promise<void> {
  gallery.patch({ error: undefined });
  const { error } = await run<ImageChunk>(imageCall(model, prompt, options.value), (chunk) => {
    if (chunk.type === "image_generation.progress")
      return gallery.patch({ step: [chunk.step, chunk.total_steps] });
    gallery.patch({
      pictures: [...gallery.value.pictures, { prompt, png: chunk.b64_json, seed: chunk.seed }],
    });
  });
  gallery.patch({ step: undefined, error: error?.message });
}
