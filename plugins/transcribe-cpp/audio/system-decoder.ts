import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { MAX_AUDIO_SECONDS, SAMPLE_RATE } from "./limits.ts";

/** Only containers of sound. A playlist, which ffmpeg would follow, could name other files. */
const FFMPEG_FORMATS = "mov,aac,amr,caf,aiff,wav,w64,au,asf,matroska,ogg,mp3,flac,mpeg,mpegts,avi,ac3";

const PROGRAMS: Readonly<Record<string, (from: string, to: string) => string[]>> = {
  ffmpeg: (from, to) => [
    ...[
      "-nostdin",
      "-v",
      "error",
      "-protocol_whitelist",
      "file",
      "-format_whitelist",
      FFMPEG_FORMATS,
      "-i",
      from,
    ],
    // One second more than the limit, so that a longer file is refused and not cut.
    ...["-vn", "-t", `${MAX_AUDIO_SECONDS + 1}`, "-ac", "1", "-ar", `${SAMPLE_RATE}`, "-f", "wav", to],
  ],
  afconvert: (from, to) => ["-f", "WAVE", "-d", `LEI16@${SAMPLE_RATE}`, from, to],
};

/** Has a decoder of the system's write a file as WAV. */
export async function convertToWav(
  from: string,
  to: string,
  signal: AbortSignal,
): Promise<"converted" | "failed" | "no decoder"> {
  let outcome: "failed" | "no decoder" = "no decoder";
  for (const [program, argumentsFor] of Object.entries(PROGRAMS)) {
    try {
      await promisify(execFile)(program, argumentsFor(from, to), { signal, killSignal: "SIGKILL" });
      return "converted";
    } catch (error) {
      signal.throwIfAborted();
      if ((error as NodeJS.ErrnoException).code !== "ENOENT") outcome = "failed";
    }
  }
  return outcome;
}
