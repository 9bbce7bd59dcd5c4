// The entry point of `DecoderThread`. The build bundles it under this file's name.
import { parentPort } from "node:worker_threads";
import { BerthError } from "../../../sdk/index.ts";
import type { DecoderReply, DecoderRequest } from "./decoder-thread.ts";
import { type Recording, readAudio } from "./read-audio.ts";

let recording: Recording | undefined;

async function answer({ open }: DecoderRequest): Promise<DecoderReply> {
  if (open !== undefined) {
    recording = await readAudio(open);
    return { seconds: recording.seconds };
  }
  const samples = (await recording?.pieces.next())?.value;
  if (!samples) await recording?.[Symbol.asyncDispose]();
  return { samples: samples || undefined };
}

parentPort?.on("message", async (question: DecoderRequest) => {
  try {
    const reply = await answer(question);
    parentPort?.postMessage(reply, reply.samples ? [reply.samples.buffer as ArrayBuffer] : []);
  } catch (thrown) {
    const { code, message } = BerthError.from(thrown, "invalid_request");
    parentPort?.postMessage({ error: { code, message } } satisfies DecoderReply);
  }
});
