import * as v from "valibot";
import { maybe } from "../common/fields.ts";
import { jsonLine } from "../http/stream.ts";
import { lineStream } from "./dialect.ts";
import { Named } from "./settings.ts";

export const ProgressBody = v.object({ ...Named.entries, stream: maybe(v.boolean()) });

export interface OllamaProgress {
  status: string;
  digest?: string;
  total?: number;
  completed?: number;
}

/** Streams the steps and then `success`; with `stream: false`, answers only that. */
export async function reportProgress(
  steps: AsyncIterable<OllamaProgress>,
  { stream }: v.InferOutput<typeof ProgressBody>,
  signal: AbortSignal,
): Promise<Response> {
  let last = "";
  async function* lines(): AsyncGenerator<string> {
    for await (const step of steps) {
      last = jsonLine(step);
      yield last;
    }
    yield jsonLine({ status: "success" });
  }
  if (stream !== false) return lineStream(lines(), signal, () => last);
  for await (const _ of steps);
  return Response.json({ status: "success" });
}
