import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { BerthError } from "../../spec/errors.ts";
import type { TranscriptPart } from "../result.ts";
import { type Check, expectThat, failureOf, quote, type Subject } from "./check.ts";

const RATE = 16_000;
const SECONDS = 2;

/** One channel of 16 bits, which every engine must read. */
function silentWav(): Buffer {
  const wav = Buffer.alloc(44 + SECONDS * RATE * 2);
  wav.write("RIFF....WAVEfmt ....................data");
  // The sizes of the file, its format and its samples; then PCM in one channel, its rates, and its widths.
  const words = {
    4: wav.length - 8,
    16: 16,
    40: wav.length - 44,
    20: 0x1_0001,
    24: RATE,
    28: RATE * 2,
    32: 0x10_0002,
  };
  for (const [offset, value] of Object.entries(words)) wav.writeUInt32LE(value, Number(offset));
  return wav;
}

async function hear({ engine, signal }: Subject, bytes: Buffer): Promise<TranscriptPart[]> {
  const folder = await mkdtemp(join(tmpdir(), "berth-check-"));
  try {
    const audio = { path: join(folder, "audio"), name: "audio.wav", size: bytes.length };
    await writeFile(audio.path, bytes);
    return await Array.fromAsync(engine.transcribe?.({ audio }, signal) ?? []);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

export const transcribeChecks: readonly Check[] = [
  {
    name: "transcribe: hears nothing in silence, and ends with its duration",
    async run(subject) {
      const parts = await hear(subject, silentWav());
      const heard = parts.filter((part) => part.type === "segment" && part.text.trim() !== "");
      expectThat(heard.length === 0, `in silence it heard ${quote(heard)}`);
      const last = parts.at(-1);
      expectThat(last?.type === "finish", `the last part was ${quote(last)}, not a finish`);
      expectThat(
        Math.abs(last.seconds - SECONDS) < 0.1,
        `it gave ${last.seconds} s for ${SECONDS} s of audio`,
      );
    },
  },
  {
    name: "transcribe: refuses a file that is not audio",
    async run(subject) {
      const error = await failureOf(hear(subject, Buffer.from("This is not audio.\n".repeat(100))));
      expectThat(
        BerthError.is(error, "invalid_request"),
        `expected invalid_request, got ${error ?? "a transcript"}`,
      );
    },
  },
];
