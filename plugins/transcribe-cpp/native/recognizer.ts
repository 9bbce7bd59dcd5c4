import type { SpokenText, TranscribeRequest, TranscribeSetting } from "../../../sdk/index.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import { SAMPLE_RATE } from "../audio/limits.ts";
import { BACKEND, RUN_EXTENSION_SLOT, TIMESTAMPS, WHISPER_RUN_EXTENSION } from "./declarations.ts";
import type { SpeechLibrary } from "./library.ts";

export interface Heard {
  /** Timed from the start of the samples. */
  segments: (SpokenText & { words?: SpokenText[] })[];
  language?: string;
}

/** One loaded model. The library can run only one piece of audio on it at a time. */
export class Recognizer {
  readonly settings: TranscribeSetting[];
  /** Empty if the model does not say. */
  readonly languages: string[];
  readonly maxSeconds: number;
  readonly #isWhisper: boolean;
  /** The text "\x01" while the run should stop, and else an empty one. */
  readonly #stop = Buffer.alloc(2);
  /** What the running call points into, which must not be collected. */
  #inUse: ArrayBufferView[] = [];

  static async open(
    library: SpeechLibrary,
    path: string,
    { gpu, threads }: { gpu?: Pointer | null; threads: number },
  ): Promise<Recognizer> {
    const place = gpu ? { backend: BACKEND.auto, device: gpu } : { backend: BACKEND.cpuWithAccelerators };
    const structs = [
      library.struct("model_load_params", place),
      library.struct("session_params", { n_threads: threads }),
    ] as const;
    const session = new BigUint64Array(1);
    const status = await library.c.transcribe_open.async(path, ...structs, session);
    library.check(status, "transcribe.cpp cannot load the model");
    return new Recognizer(library, session[0] as Pointer, structs);
  }

  private constructor(
    private readonly library: SpeechLibrary,
    private readonly session: Pointer,
    inUse: readonly ArrayBufferView[],
  ) {
    const { c, koffi } = library;
    this.#inUse = [...inUse];
    const model = c.transcribe_get_model(session);
    const can = library.read("capabilities", (out) => c.transcribe_model_get_capabilities(model, out));
    const limits = library.read("session_limits", (out) => c.transcribe_session_get_limits(session, out));
    const texts = (list: Pointer | null, length: number): string[] =>
      length > 0 ? koffi.decode(list, "const char *", length) : [];
    const targets = texts(can.translate_target_languages, can.n_translate_target_languages);

    this.#isWhisper = c.transcribe_model_accepts_ext_kind(model, RUN_EXTENSION_SLOT, WHISPER_RUN_EXTENSION);
    this.languages = texts(can.languages, can.n_languages);
    this.maxSeconds = Number(limits.effective_max_audio_ms) / 1000 || Number.POSITIVE_INFINITY;
    const offers: Record<TranscribeSetting, boolean> = {
      language: true,
      prompt: this.#isWhisper,
      temperature: this.#isWhisper,
      translation: can.supports_translate && (targets.length === 0 || targets.includes("en")),
      segmentTimes: can.max_timestamp_kind >= TIMESTAMPS.segment,
      wordTimes: can.max_timestamp_kind >= TIMESTAMPS.word,
    };
    this.settings = (Object.keys(offers) as TranscribeSetting[]).filter((setting) => offers[setting]);
    // The library asks at every token whether to stop. `strlen` answers without waiting for JavaScript's thread.
    c.transcribe_set_abort_callback(session, koffi.load(null).symbol("strlen"), this.#stop);
  }

  async hear(
    samples: Float32Array,
    request: Omit<TranscribeRequest, "audio">,
    signal: AbortSignal,
  ): Promise<Heard> {
    signal.throwIfAborted();
    const { library, session } = this;
    this.#inUse = [samples];
    const params = this.#paramsFor(request);
    const stop = (): void => void this.#stop.fill(1, 0, 1);
    this.#stop.fill(0);
    signal.addEventListener("abort", stop);
    const status = await library.c.transcribe_run.async(session, samples, samples.length, params);
    signal.removeEventListener("abort", stop);
    signal.throwIfAborted();
    library.check(status, "Cannot transcribe the audio");
    const whole = {
      text: library.c.transcribe_full_text(session),
      start: 0,
      end: samples.length / SAMPLE_RATE,
    };
    return {
      segments: request.times ? this.#segments(request.times === "word") : [whole],
      language: library.c.transcribe_detected_language(session) || undefined,
    };
  }

  close(): void {
    this.library.c.transcribe_close(this.session);
  }

  #paramsFor({
    language,
    prompt,
    temperature = 0,
    translate,
    times,
  }: Omit<TranscribeRequest, "audio">): Buffer {
    const { library } = this;
    const lend = (bytes: Buffer): Pointer => {
      this.#inUse.push(bytes);
      return library.koffi.address(bytes);
    };
    const lendText = (text?: string): Pointer | null =>
      text ? lend(Buffer.from(`${text.replaceAll("\0", " ")}\0`)) : null;
    const params = library.struct("run_params", {
      task: translate ? 1 : 0,
      timestamps: TIMESTAMPS[times ?? "none"],
      language: lendText(language),
      target_language: lendText(translate ? "en" : undefined),
      family: this.#isWhisper
        ? // Whisper retries a doubtful passage at a higher temperature. At 0, a fixed seed keeps that repeatable.
          lend(
            library.struct("whisper_run_ext", {
              initial_prompt: lendText(prompt),
              temperature,
              seed: temperature ? 0 : 1,
            }),
          )
        : null,
    });
    this.#inUse.push(params);
    return params;
  }

  #segments(withWords: boolean): Heard["segments"] {
    const { library, session } = this;
    const { c } = library;
    const spoken = (span: { text: string; t0_ms: number; t1_ms: number }): SpokenText => ({
      text: span.text ?? "",
      start: Number(span.t0_ms) / 1000,
      end: Number(span.t1_ms) / 1000,
    });
    return Array.from({ length: c.transcribe_n_segments(session) }, (_, index) => {
      const segment = library.read("segment", (out) => c.transcribe_get_segment(session, index, out));
      const word = (_: unknown, at: number): SpokenText =>
        spoken(library.read("word", (out) => c.transcribe_get_word(session, segment.first_word + at, out)));
      return {
        ...spoken(segment),
        ...(withWords && { words: Array.from({ length: segment.n_words }, word) }),
      };
    });
  }
}
