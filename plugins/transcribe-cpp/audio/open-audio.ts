import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { BerthError, type RequestFile } from "../../../sdk/index.ts";
import { DecoderThread } from "./decoder-thread.ts";
import { convertToWav } from "./system-decoder.ts";

export interface Audio extends AsyncDisposable {
  /** As the file claims. */
  seconds?: number;
  /** The next samples, in one channel at `SAMPLE_RATE`. Undefined at the end. */
  next(): Promise<Float32Array | undefined>;
}

const CONVERT = "Convert it to wav, mp3, flac, Ogg or WebM";

/** Opens a request's file with Berth's own decoders, or else with the system's. */
export async function openAudio(file: RequestFile, signal: AbortSignal): Promise<Audio> {
  const unreadable = (error: unknown, advice: string): unknown =>
    BerthError.is(error, "invalid_request")
      ? new BerthError(
          "invalid_request",
          `Cannot read the audio in ${file.name}: ${error.message.replace(/\.$/, "")}. ${advice}`,
          {
            details: { field: "file" },
          },
        )
      : error;
  await using cleanup = new AsyncDisposableStack();

  async function start(path: string): Promise<Audio> {
    const thread = cleanup.use(new DecoderThread(signal));
    const seconds = await thread.open(path);
    const held = cleanup.move();
    const next = () =>
      thread.next().catch((error: unknown) => Promise.reject(unreadable(error, "It may be damaged.")));
    return { seconds, next, [Symbol.asyncDispose]: () => held.disposeAsync() };
  }

  try {
    return await start(file.path);
  } catch (error) {
    if (!BerthError.is(error, "invalid_request")) throw error;
    const folder = await mkdtemp(join(tmpdir(), "audio-"));
    cleanup.defer(() => rm(folder, { recursive: true, force: true }));
    const outcome = await convertToWav(file.path, join(folder, "audio.wav"), signal);
    if (outcome === "converted") return await start(join(folder, "audio.wav"));
    throw unreadable(
      error,
      outcome === "failed"
        ? `It may be damaged. ${CONVERT}.`
        : `${CONVERT}, or install ffmpeg where the daemon runs.`,
    );
  }
}
