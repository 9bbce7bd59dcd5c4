import {
  BerthError,
  type Engine,
  type SpokenText,
  type TranscribeRequest,
  type TranscriptPart,
} from "../../sdk/index.ts";
import { Mutex } from "../shared/mutex.ts";
import { openAudio } from "./audio/open-audio.ts";
import type { Heard, Recognizer } from "./native/recognizer.ts";
import { type AudioPassage, passagesOf } from "./passages.ts";

/** Whisper hears this much at once. Other models could take more, at a cost that grows faster than the audio. */
const PASSAGE_SECONDS = 30;
/** Requests take turns, a passage each. Every one that has started holds a decoder, so further ones wait. */
const MAX_STARTED = 8;
/** Scripts that put no space between sentences. */
const UNSPACED = /^[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}]/u;

export function speechEngine(recognizer: Recognizer, modelName: string): Engine {
  const mutex = new Mutex();
  const started = new Set<Promise<void>>();

  async function admit(signal: AbortSignal): Promise<Disposable> {
    while (started.size >= MAX_STARTED) await Promise.race(started);
    signal.throwIfAborted();
    const { promise, resolve } = Promise.withResolvers<void>();
    started.add(promise);
    return {
      [Symbol.dispose]() {
        started.delete(promise);
        resolve();
      },
    };
  }

  async function* transcribe(
    request: TranscribeRequest,
    signal: AbortSignal,
  ): AsyncGenerator<TranscriptPart> {
    let language = languageFor(request.language, recognizer, modelName);
    using _place = await admit(signal);
    await using audio = await openAudio(request.audio, signal);
    let seconds = 0;
    for await (const passage of passagesOf(audio.next, Math.min(PASSAGE_SECONDS, recognizer.maxSeconds))) {
      const { samples } = passage;
      if (samples) {
        const heard = await mutex.hold(() => recognizer.hear(samples, { ...request, language }, signal));
        const segments = segmentsOf(heard, passage);
        // As in Whisper itself, the first speech decides the language of the rest.
        if (segments.length > 0) language ??= heard.language;
        yield* segments;
      }
      seconds = passage.end;
      yield { type: "progress", seconds, totalSeconds: audio.seconds };
    }
    yield { type: "finish", seconds, language };
  }

  return { settings: recognizer.settings, transcribe, close: async () => recognizer.close() };
}

/** The model's own code for a language, which may be longer or shorter than the request's: `en` or `en-US`. */
function languageFor(
  asked: string | undefined,
  { languages }: Recognizer,
  modelName: string,
): string | undefined {
  if (asked === undefined) return languages.length === 1 ? languages[0] : undefined;
  if (languages.length === 0) return asked;
  const base = (code: string): string | undefined => code.toLowerCase().split(/[-_]/)[0];
  const found =
    languages.find((code) => code.toLowerCase() === asked.toLowerCase()) ??
    languages.find((code) => base(code) === base(asked));
  if (found) return found;
  throw new BerthError(
    "unsupported_setting",
    `${modelName} does not know the language "${asked}". Leave it out, or choose from: ${languages.join(", ")}.`,
    { details: { setting: "language" } },
  );
}

function segmentsOf({ segments }: Heard, passage: AudioPassage): TranscriptPart[] {
  const moment = (seconds: number): number =>
    Math.round(Math.min(passage.start + seconds, passage.end) * 1000) / 1000;
  const placed = ({ text, start, end }: SpokenText): SpokenText => ({
    text: text.trim(),
    start: moment(start),
    end: moment(end),
  });
  return segments.flatMap(({ words, ...span }) => {
    const segment = placed(span);
    // Whisper pads a passage with silence, and may hear words in that too.
    if (segment.text === "" || passage.start + span.start >= passage.end) return [];
    const text = UNSPACED.test(segment.text) ? segment.text : ` ${segment.text}`;
    return { type: "segment", ...segment, text, words: words?.map(placed) };
  });
}
