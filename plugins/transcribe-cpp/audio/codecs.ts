import { SAMPLE_RATE } from "./limits.ts";
import { pcmReader } from "./pcm.ts";
import type { Sound } from "./sound.ts";

/** Turns a track's next packets into sound. Each one has a WebAssembly instance of its own. */
export type PacketDecoder = (packets: Uint8Array[]) => Sound | Promise<Sound>;

export interface Track {
  codec: string;
  sampleRate: number;
  channels: number;
  /** The codec's own header, as WebCodecs describes it. */
  header: Buffer;
}

interface Channels {
  channelData: Float32Array[];
  sampleRate: number;
}

/** The inner decoder of `OggVorbisDecoder`, which takes packets. The outer one takes only Ogg files, and not WebM. */
interface VorbisPackets {
  sendSetupHeader(packet: Uint8Array): void;
  initDsp(): void;
  decodePackets(packets: Uint8Array[]): Channels;
}

/** Undefined for a codec that Berth has no decoder for. */
export async function decoderFor(track: Track): Promise<PacketDecoder | undefined> {
  if (track.codec === "mp3") return (await import("./mp3.ts")).mp3Decoder();
  if (track.codec === "opus") return opusDecoder(track);
  if (track.codec === "vorbis") return vorbisDecoder(track);
  if (track.codec === "flac") {
    const decoder = new (await import("@wasm-audio-decoders/flac")).FLACDecoder();
    await decoder.ready;
    return async (packets) => mixed(await decoder.decodeFrames(packets));
  }
  const read = pcmReader(track.codec, track.channels);
  return read && ((packets) => ({ samples: read(Buffer.concat(packets)), sampleRate: track.sampleRate }));
}

/** The header is laid out in RFC 7845, section 5.1. */
async function opusDecoder({ header, channels }: Track): Promise<PacketDecoder> {
  const { OpusDecoder } = await import("opus-decoder");
  const streams = header[18]
    ? {
        streamCount: header[19],
        coupledStreamCount: header[20],
        channelMappingTable: [...header.subarray(21)],
      }
    : {};
  const decoder = new OpusDecoder({ sampleRate: SAMPLE_RATE, channels, ...streams });
  await decoder.ready;
  return (packets) => mixed(decoder.decodeFrames(packets));
}

/** The header is a count, the lengths of the first two of its three packets in runs of 255, and the packets. */
async function vorbisDecoder({ header }: Track): Promise<PacketDecoder> {
  const outer = new (await import("@wasm-audio-decoders/ogg-vorbis")).OggVorbisDecoder();
  await outer.ready;
  const decoder = (outer as unknown as { _decoder: VorbisPackets })._decoder;
  let offset = 1;
  const nextLength = (): number => {
    let length = 0;
    while (header[offset] === 255) length += header.readUInt8(offset++);
    return length + header.readUInt8(offset++);
  };
  const [identity, comments] = [nextLength(), nextLength()];
  decoder.sendSetupHeader(header.subarray(offset, offset + identity));
  decoder.sendSetupHeader(header.subarray(offset + identity + comments));
  decoder.initDsp();
  return (packets) => mixed(decoder.decodePackets(packets));
}

function mixed({ channelData, sampleRate }: Channels): Sound {
  const samples = new Float32Array(channelData[0]?.length ?? 0);
  for (const channel of channelData) {
    for (let index = 0; index < samples.length; index++)
      samples[index] = (samples[index] as number) + (channel[index] as number) / channelData.length;
  }
  return { samples, sampleRate };
}
