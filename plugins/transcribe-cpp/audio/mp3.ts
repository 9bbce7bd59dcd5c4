import wasm from "minimp3-wasm/dist/decoder.opt.wasm" with { type: "bytes" };
import { pcmReader } from "./pcm.ts";
import type { Sound } from "./sound.ts";

interface Minimp3 {
  memory: WebAssembly.Memory;
  decoder_init(): void;
  decoder_set_mp3_data_size(bytes: number): void;
  decoder_mp3_data_offset(): number;
  decoder_decode(seconds: number): void;
  decoder_pcm_data_offset(): number;
  decode_results_sampling_rate(): number;
  decode_results_num_channels(): number;
  decode_results_num_samples(): number;
}

/** More than any batch of frames lasts. */
const ALL_SECONDS = 3600;

/** The package's own wrapper takes only a whole file, so this calls its WebAssembly, which keeps its state. */
export function mp3Decoder(): (frames: Uint8Array[]) => Sound {
  const mp3 = new WebAssembly.Instance(new WebAssembly.Module(wasm)).exports as unknown as Minimp3;
  mp3.decoder_init();
  return (frames) => {
    const bytes = Buffer.concat(frames);
    mp3.decoder_set_mp3_data_size(bytes.length);
    // The samples go after the input, and a frame that cannot be decoded leaves its place as it was.
    new Uint8Array(mp3.memory.buffer, mp3.decoder_mp3_data_offset()).fill(0).set(bytes);
    mp3.decoder_decode(ALL_SECONDS);
    const pcm = new Uint8Array(
      mp3.memory.buffer,
      mp3.decoder_pcm_data_offset(),
      mp3.decode_results_num_samples() * 2,
    );
    const samples = pcmReader("pcm-s16", mp3.decode_results_num_channels() || 1)?.(pcm) ?? new Float32Array();
    return { samples, sampleRate: mp3.decode_results_sampling_rate() };
  };
}
