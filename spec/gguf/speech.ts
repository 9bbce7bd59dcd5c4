import type { ByteReader } from "../byte-reader.ts";

/** Those that transcribe.cpp writes down speech with. llama.cpp has none of these names. */
export const SPEECH_ARCHITECTURES: ReadonlySet<string> = new Set([
  ...["canary", "canary_qwen", "cohere_asr", "funasr_nano", "gigaam", "granite_speech", "granite_speech_nar"],
  ...["medasr", "moonshine", "moonshine_streaming", "moss", "parakeet", "qwen3_asr", "sensevoice"],
  ...["voxtral", "voxtral_realtime", "whisper"],
]);

/** The key, the type of a string, and the string after its length. */
const ARCHITECTURE_ENTRY = /general\.architecture.\0{3}(.)\0{7}(\w+)/s;

/** Its converters write the architecture first, so the start of the file tells, and no header need be parsed. */
export async function isSpeechGguf(reader: ByteReader): Promise<boolean> {
  const start = String.fromCharCode(...(await reader.read(0, Math.min(128, reader.size))));
  const [, length = "", text = ""] = ARCHITECTURE_ENTRY.exec(start) ?? [];
  return SPEECH_ARCHITECTURES.has(text.slice(0, length.charCodeAt(0)));
}
