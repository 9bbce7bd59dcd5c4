import { createReadStream, fstatSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { basename } from "node:path";
import { BerthError } from "../../../spec/errors.ts";
import { displayName } from "../../../spec/reference.ts";
import type { Client } from "../../client/client.ts";
import { type TranscriptEvent, transcribe } from "../../client/transcribe.ts";
import { TransientLine, waitBar } from "./wait-bar.ts";

export interface ListenRequest {
  model: string;
  /** `@FILE` names the audio, and the others are the prompt. */
  words: readonly string[];
  language?: string;
  translate?: boolean;
  temperature?: number;
}

/** Prints what is said in each file, or in the piped input, a sentence or a passage to a line. */
export async function printTranscripts(client: Client, { words, ...request }: ListenRequest): Promise<void> {
  const paths = words
    .filter((word) => word.startsWith("@"))
    .map((word) => word.slice(1).replace(/^~(?=\/)/, homedir()));
  const prompt = words.filter((word) => !word.startsWith("@")).join(" ");
  const options = { ...request, prompt };
  const listen = (name: string, audio: AsyncIterable<Uint8Array>): Promise<void> =>
    print(client, request.model, name, transcribe(client, audio, name, options));
  const missing = paths.find((path) => !statSync(path, { throwIfNoEntry: false })?.isFile());
  if (missing !== undefined) throw new BerthError("not_found", `There is no file ${missing}.`);
  for (const path of paths) await listen(basename(path), createReadStream(path));
  if (paths.length > 0) return;

  // A terminal, or /dev/null.
  if (!fstatSync(process.stdin.fd).isCharacterDevice()) return listen("the piped input", process.stdin);
  const name = displayName(request.model);
  throw new BerthError(
    "invalid_request",
    `${name} writes down speech. Give it audio: berth run ${name} @talk.mp3, or pipe it in.`,
  );
}

async function print(
  client: Client,
  model: string,
  name: string,
  events: AsyncIterable<TranscriptEvent>,
): Promise<void> {
  using bar = new TransientLine();
  using loading = new DisposableStack();
  loading.use(waitBar(client, model));
  let share: number | undefined;
  for await (const event of events) {
    loading.dispose();
    if (event.type === "transcript.text.done") return;
    if (event.type === "transcript.progress") {
      share = event.total_seconds ? Math.min(1, event.seconds / event.total_seconds) : undefined;
    } else {
      bar.show();
      process.stdout.write(`${event.delta.trim()}\n`);
    }
    bar.show({ label: `Transcribing ${name}`, share });
  }
  throw new BerthError("engine_failed", 'The transcript was cut short. "berth logs" may say why.');
}
