import { expect, test } from "bun:test";
import { TRANSCRIPT_FORMATS } from "../../../../core/api/openai/transcript-formats.ts";

const transcript = {
  task: "transcribe",
  seconds: 3725.2,
  language: "de-DE",
  segments: [
    { text: " Eins & <zwei>", start: 0.5, end: 59.9996, words: [{ text: "Eins", start: 0.5, end: 1 }] },
    { text: " Drei\n\nvier.", start: 3599.9996, end: 3725.04 },
  ],
};
const written = (format) => TRANSCRIPT_FORMATS[format](transcript);

test("subtitles are timed past the hour, and no text can end a cue or open a tag", async () => {
  expect(await written("srt").text()).toBe(
    "1\n00:00:00,500 --> 00:01:00,000\nEins & <zwei>\n\n2\n01:00:00,000 --> 01:02:05,040\nDrei\nvier.\n\n",
  );
  expect(await written("vtt").text()).toBe(
    "WEBVTT\n\n00:00:00.500 --> 00:01:00.000\nEins &amp; &lt;zwei&gt;\n\n01:00:00.000 --> 01:02:05.040\nDrei\nvier.\n\n",
  );
});

test("verbose_json names the language, and gathers the words", async () => {
  expect(await written("verbose_json").json()).toMatchObject({
    language: "german",
    duration: 3725.2,
    text: "Eins & <zwei> Drei\n\nvier.",
    segments: [{ id: 0 }, { id: 1 }],
    words: [{ word: "Eins", start: 0.5, end: 1 }],
  });
});
