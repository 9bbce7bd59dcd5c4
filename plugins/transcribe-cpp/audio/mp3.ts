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
  decoder_pcm_data_size(): number;
  decode_results_sampling_rate(): number;
  decode_results_num_channels(): number;
  decode_results_num_samples(): number;
}

/** A frame may keep its data in the 511 bytes before it, which at the lowest bit rate span this many frames. */
const LEAD_FRAMES = 32;

/** This build of minimp3 takes only whole files. So each batch is one, which starts with the end of the last. */
export function mp3Decoder(sampleRate: number): (frames: Uint8Array[]) => Sound {
  const module = new WebAssembly.Module(wasm);
  const frameSamples = sampleRate < 32_000 ? 576 : 1152;
  let lead: Uint8Array[] = [];
  return (frames) => {
    const all = [...lead, ...frames];
    lead = all.slice(-LEAD_FRAMES);
    const bytes = Buffer.concat(all);
    const mp3 = new WebAssembly.Instance(module).exports as unknown as Minimp3;
    mp3.decoder_init();
    mp3.decoder_set_mp3_data_size(bytes.length);
    new Uint8Array(mp3.memory.buffer, mp3.decoder_mp3_data_offset()).set(bytes);
    mp3.decoder_decode(((all.length + 1) * frameSamples) / sampleRate);
    const pcm = new Uint8Array(
      mp3.memory.buffer,
      mp3.decoder_pcm_data_offset(),
      mp3.decode_results_num_samples() * 2,
    );
    const samples = pcmReader("pcm-s16", mp3.decode_results_num_channels() || 1)?.(pcm) ?? new Float32Array();
    return {
      samples: samples.subarray(-frames.length * frameSamples),
      sampleRate: mp3.decode_results_sampling_rate() || sampleRate,
    };
  };
}
