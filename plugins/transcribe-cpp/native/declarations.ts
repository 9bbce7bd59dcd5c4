// The part of transcribe.cpp's C API that Berth calls. Every struct starts with its own size, which `SpeechLibrary` checks.
import type { Prototypes, Structs } from "../../shared/native/ffi.ts";

const [int, long, float, bool] = ["int32_t", "int64_t", "float", "bool"] as const;
const [pointer, text, size, unsigned] = ["void *", "const char *", "size_t", "uint32_t"] as const;

export const STRUCTS = {
  device_info: {
    ...{ struct_size: size, name: text, description: text, kind: text, device_id: text },
    ...{ memory_total: size, memory_free: size, device_type: int },
  },
  model_load_params: { struct_size: size, backend: int, device: pointer },
  session_params: { struct_size: size, n_threads: int, kv_type: int, n_ctx: int },
  session_limits: {
    struct_size: size,
    effective_n_ctx: int,
    effective_max_audio_ms: long,
    max_kv_bytes: long,
  },
  capabilities: {
    ...{ struct_size: size, native_sample_rate: int, n_languages: int, languages: pointer },
    ...{ max_timestamp_kind: int, supports_language_detect: bool, supports_translate: bool },
    ...{ supports_streaming: bool, supports_spec_decode: bool, max_audio_ms: long },
    ...{ n_translate_target_languages: int, translate_target_languages: pointer },
  },
  run_params: {
    ...{ struct_size: size, task: int, timestamps: int, pnc: int, itn: int, diarize: int },
    ...{ language: pointer, target_language: pointer, keep_special_tags: bool, family: pointer },
    spec_k_drafts: int,
  },
  whisper_run_ext: {
    ...{
      struct_size: size,
      kind: size,
      initial_prompt: pointer,
      prompt_tokens: pointer,
      n_prompt_tokens: size,
    },
    ...{ prompt_condition: int, condition_on_prev_tokens: bool, max_prev_context_tokens: int },
    ...{ temperature: float, temperature_inc: float, compression_ratio_thold: float },
    ...{ logprob_thold: float, no_speech_thold: float, seed: unsigned, max_initial_timestamp: float },
  },
  segment: {
    ...{ struct_size: size, t0_ms: long, t1_ms: long, first_word: int, n_words: int },
    ...{ first_token: int, n_tokens: int, text, speaker_id: int },
  },
  word: {
    struct_size: size,
    t0_ms: long,
    t1_ms: long,
    seg_index: int,
    first_token: int,
    n_tokens: int,
    text,
  },
} as const satisfies Structs;

export const FUNCTIONS = {
  transcribe_version: [text],
  transcribe_status_string: [text, int],
  transcribe_log_set: ["void", pointer, pointer],
  transcribe_init_backends: [int, text],
  transcribe_device_count: [int],
  transcribe_device_get: [pointer, int],
  transcribe_device_get_info: [int, pointer, pointer],
  transcribe_open: [int, text, pointer, pointer, pointer],
  transcribe_close: ["void", pointer],
  transcribe_get_model: [pointer, pointer],
  transcribe_model_get_capabilities: [int, pointer, pointer],
  transcribe_model_accepts_ext_kind: [bool, pointer, int, unsigned],
  transcribe_session_get_limits: [int, pointer, pointer],
  transcribe_set_abort_callback: ["void", pointer, pointer, pointer],
  transcribe_run: [int, pointer, pointer, int, pointer],
  transcribe_full_text: [text, pointer],
  transcribe_detected_language: [text, pointer],
  transcribe_n_segments: [int, pointer],
  transcribe_get_segment: [int, pointer, int, pointer],
  transcribe_get_word: [int, pointer, int, pointer],
} as const satisfies Prototypes;

export const STATUS = {
  ok: 0,
  invalidArgument: 1,
  badFile: 4,
  badArchitecture: 5,
  badVariant: 6,
  noMemory: 7,
} as const;
export const TIMESTAMPS = { none: 0, segment: 2, word: 3 } as const;
export const DEVICE_TYPE = { gpu: 1, integratedGpu: 2 } as const;
export const BACKEND = { auto: 0, cpuWithAccelerators: 4 } as const;
export const LOG_LEVEL = { warning: 2, error: 3 } as const;
export const RUN_EXTENSION_SLOT = 0;
export const WHISPER_RUN_EXTENSION = 0x4e524857;
