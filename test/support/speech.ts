import { execFileSync } from "node:child_process";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";

const lacking = (...programs) => {
  const missing = programs.filter((program) => !Bun.which(program));
  return missing.length > 0 ? ` (skipped: there is no ${missing.join(" or ")} on PATH)` : "";
};
/** Empty, or why tests are skipped. */
export const NEEDS_FFMPEG = lacking("ffmpeg");
export const NEEDS_SPEECH = lacking("espeak-ng", "ffmpeg");

/** Writes `text` as spoken, in a WAV file. */
export function speak(path, text, voice = "en-us") {
  execFileSync("espeak-ng", ["-v", voice, "-s", "140", "-w", path, text]);
  return path;
}

/** Encodes ffmpeg's `input` once for each `{ name: flags }`, into `folder`. */
export function encode(folder, input, outputs) {
  const each = Object.entries(outputs).flatMap(([name, flags]) => [
    ...flags.split(" ").filter(Boolean),
    join(folder, name),
  ]);
  execFileSync("ffmpeg", ["-v", "error", "-y", ...input, ...each]);
}

/** The file in whisper.cpp's format that Berth made in a home. The one that is only for sizing is a hole. */
export function convertedWhisper(home) {
  const paths = readdirSync(join(home, "bundles"), { recursive: true }).map((path) =>
    join(home, "bundles", path),
  );
  return paths.find((path) => path.endsWith("whisper.bin") && statSync(path).blocks > 1000);
}

const wordsOf = (text) => text.toLowerCase().match(/[\p{L}\d']+/gu) ?? [];

/** The words that must be changed, added or dropped to get what was said, as a share of those. */
export function wordErrorRate(said, heard) {
  const [wanted, given] = [wordsOf(said), wordsOf(heard)];
  let row = Array.from({ length: given.length + 1 }, (_, index) => index);
  for (const [line, word] of wanted.entries()) {
    const next = [line + 1];
    for (const [index, other] of given.entries())
      next.push(Math.min(next[index] + 1, row[index + 1] + 1, row[index] + Number(word !== other)));
    row = next;
  }
  return row.at(-1) / wanted.length;
}
