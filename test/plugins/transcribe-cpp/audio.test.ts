import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { openAudio } from "../../../plugins/transcribe-cpp/audio/open-audio.ts";
import { readAudio } from "../../../plugins/transcribe-cpp/audio/read-audio.ts";
import { joined, Resampler } from "../../../plugins/transcribe-cpp/audio/resample.ts";
import { passagesOf } from "../../../plugins/transcribe-cpp/passages.ts";
import { Sandbox } from "../../support/berth.ts";
import { encode, NEEDS_FFMPEG } from "../../support/speech.ts";

const RATE = 16_000;
const tone = (hertz, seconds, rate = RATE, gain = 0.5) =>
  Float32Array.from(
    { length: seconds * rate },
    (_, at) => gain * Math.sin((2 * Math.PI * hertz * at) / rate),
  );
const power = (samples) => samples.reduce((sum, value) => sum + value * value, 0) / samples.length;

/** The share of the power that is one unbroken tone. A dropped or doubled stretch shifts its phase, and so lowers this. */
function purity(samples, hertz) {
  const along = (wave) =>
    samples.reduce((sum, value, at) => sum + value * wave((2 * Math.PI * hertz * at) / RATE), 0);
  return (2 * (along(Math.sin) ** 2 + along(Math.cos) ** 2)) / samples.length ** 2 / power(samples);
}

test.each([8000, 11_025, 44_100, 48_000, 192_000])(
  "at %d Hz a tone keeps its pitch, level and length",
  (rate) => {
    const [input, resampler] = [tone(1000, 1, rate), new Resampler(rate)];
    const cuts = [0, 1, 777, 5000, input.length];
    const output = joined([
      ...cuts.slice(1).map((end, at) => resampler.push(input.subarray(cuts[at], end))),
      resampler.finish(),
    ]);
    expect(Math.abs(output.length - RATE)).toBeLessThanOrEqual(1);
    const expected = tone(1000, 1);
    expect(power(output.slice(100, -100).map((value, at) => value - expected[at + 100]))).toBeLessThan(1e-6);
  },
);

test("a tone too high for the model is removed, not folded down", () => {
  expect(power(new Resampler(48_000).push(tone(9000, 1, 48_000)).subarray(100))).toBeLessThan(1e-7);
});

describe.skipIf(NEEDS_FFMPEG !== "")(`audio files${NEEDS_FFMPEG}`, () => {
  const box = new Sandbox();
  const at = (name) => join(box.directory, name);
  // Longer than one batch of packets.
  const [HERTZ, SECONDS] = [437, 11];
  const FILES = {
    ...Object.fromEntries(
      ["u8", "s16le", "s24le", "s32le", "f32le", "f64le", "mulaw", "alaw"].map((kind) => [
        `${kind}.wav`,
        `-c:a pcm_${kind} -ar 8000 -ac 3`,
      ]),
    ),
    "rf64.wav": "-rf64 always -ar 22050",
    "stereo.mp3": "-ar 44100 -ac 2",
    "phone.mp3": "-ar 8000 -b:a 8k",
    "surround.flac": "-ac 6 -sample_fmt s32",
    "vorbis.ogg": "-c:a libvorbis",
    "vorbis.webm": "-c:a libvorbis -ac 2",
    "surround.ogg": "-c:a libopus -ac 6 -compression_level 0",
    "live.webm": "-c:a libopus -ac 2 -frame_duration 60 -live 1 -compression_level 0",
  };
  const read = async (name) => {
    await using recording = await readAudio(at(name));
    return joined(await Array.fromAsync(recording.pieces));
  };
  const open = (name) => openAudio({ path: at(name), name, size: 1 }, new AbortController().signal);

  beforeAll(() =>
    encode(box.directory, ["-f", "lavfi", "-i", `sine=${HERTZ}:r=16000:d=${SECONDS}`], {
      ...FILES,
      "pause.webm": "-c:a libopus -compression_level 0 -af asetpts=PTS+gte(T\\,4)*5/TB",
      "endless.webm": "-c:a libopus -compression_level 0 -af asetpts=PTS+gte(T\\,4)*50000/TB",
      "layer2.mp2": "-t 1",
    }),
  );
  afterAll(() => box.dispose());

  test.each(Object.keys(FILES))("%s gives its tone, unbroken", async (name) => {
    const samples = await read(name);
    expect(Math.abs(samples.length / RATE - SECONDS)).toBeLessThan(0.25);
    expect(purity(samples.subarray(RATE / 2, -RATE / 4), HERTZ)).toBeGreaterThan(0.99);
  });

  test("a pause that the recorder left out is put back", async () => {
    const samples = await read("pause.webm");
    expect(samples.length / RATE).toBeCloseTo(SECONDS + 5, 0);
    const isSilent = (second) => power(samples.subarray(second * RATE, (second + 1) * RATE)) === 0;
    expect([2, 5, 7, 10].map(isSilent)).toEqual([false, true, true, false]);
  });

  test("a codec that Berth lacks goes to the system's decoder, and is not taken for silence", async () => {
    await using audio = await open("layer2.mp2");
    expect(power(await audio.next())).toBeGreaterThan(0.001);
  });

  test("a recording past the limit is refused before any of it is decoded", async () => {
    await expect(open("endless.webm")).rejects.toMatchObject({
      code: "too_large",
      message: expect.stringContaining("12 hours"),
    });
  });

  test("a playlist is not followed to the file that it names", async () => {
    writeFileSync(at("list"), "ffconcat version 1.0\nfile s16le.wav\n");
    await expect(open("list")).rejects.toMatchObject({ code: "invalid_request" });
  });

  test("a damaged file gives sound or a refusal, and the next file is read", async () => {
    const names = fc.constantFrom("s16le.wav", "phone.mp3", "surround.flac", "vorbis.ogg", "live.webm");
    const damage = fc.array(fc.tuple(fc.nat(600), fc.nat(255)), { minLength: 8, maxLength: 40 });
    const property = fc.asyncProperty(names, damage, async (name, changes) => {
      const bytes = readFileSync(at(name)).subarray(0, 20_000);
      for (const [offset, value] of changes) bytes[offset] = value;
      writeFileSync(at("damaged"), bytes);
      try {
        await using audio = await open("damaged");
        while (await audio.next());
      } catch (error) {
        expect(error.code).toBeOneOf(["invalid_request", "too_large"]);
      }
    });
    await fc.assert(property, { seed: 3, numRuns: Number(process.env.BERTH_TEST_MUTATIONS ?? 6) });
    await using audio = await open("s16le.wav");
    expect(audio.seconds).toBe(SECONDS);
  });
});

describe("passages", () => {
  let state = 1;
  const random = () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647 - 0.5;
  };
  const silence = (seconds) => new Float32Array(seconds * RATE);
  const hiss = (seconds, gain = 0.2) => silence(seconds).map(() => gain * random());
  /** Four syllables a second. */
  const talk = (seconds, gain = 0.5) =>
    tone(700, seconds, RATE, gain).map((value, at) => value * (1.2 + Math.sin((8 * Math.PI * at) / RATE)));
  const cut = (...pieces) =>
    Array.fromAsync(
      passagesOf(async () => pieces.shift(), 30),
      (passage) => ({ ...passage, samples: passage.samples?.slice() }),
    );
  const spoken = (passages) =>
    passages.filter(({ samples }) => samples).map(({ start, end }) => [Math.round(start), Math.round(end)]);

  test.each([
    ["digital silence", silence(70)],
    ["hiss", hiss(70)],
    ["a hum", tone(440, 40)],
    ["a constant offset", silence(5).fill(0.3)],
    ["hiss after digital silence", joined([silence(10), hiss(10)])],
    ["a click", hiss(10, 0.01).fill(1, 50_000, 50_050)],
  ])("%s has none to hear", async (_, samples) => {
    const passages = await cut(samples);
    expect(spoken(passages)).toEqual([]);
    expect(passages.at(-1).end).toBe(samples.length / RATE);
  });

  test("speech is found when it is faint, and when noise is as loud", async () => {
    expect(spoken(await cut(silence(40), talk(5, 0.002), silence(40)))).toEqual([[40, 45]]);
    const noisy = joined([silence(10), talk(5, 0.05), silence(10)]).map((value) => value + 0.2 * random());
    expect(spoken(await cut(noisy))).toEqual([[10, 15]]);
  });

  test("long speech is cut in its pauses, and nothing of it is lost", async () => {
    const pieces = [talk(25), silence(0.4), talk(27), silence(0.4), talk(9)];
    const passages = await cut(...pieces);
    expect(spoken(passages)).toEqual([
      [0, 25],
      [25, 53],
      [53, 62],
    ]);
    expect(joined(passages.map(({ samples }) => samples))).toEqual(joined(pieces));
  });
});
