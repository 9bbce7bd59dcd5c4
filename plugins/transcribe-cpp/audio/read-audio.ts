import { open } from "node:fs/promises";
import {
  CustomSource,
  type EncodedPacket,
  EncodedPacketSink,
  FLAC,
  Input,
  type InputAudioTrack,
  MATROSKA,
  MP3,
  MP4,
  OGG,
  WAVE,
  WEBM,
} from "mediabunny";
import { decoderFor, type PacketDecoder } from "./codecs.ts";
import { checkDuration, SAMPLE_RATE } from "./limits.ts";
import { Resampler } from "./resample.ts";

/** How much is decoded at once. The count bounds it for a file whose packets claim to take no time. */
const BATCH = { seconds: 3, packets: 4096 };
/** Recorders leave out the packets of a pause. A smaller gap is only one packet, or a clock that drifts. */
const MIN_GAP_SECONDS = 0.15;
/** Below telephones, and above any studio. */
const RATES = { min: 1000, max: 768_000 };

export interface Recording extends AsyncDisposable {
  /** As its container says, which may be wrong. */
  seconds: number;
  /** One channel at `SAMPLE_RATE`. */
  pieces: AsyncGenerator<Float32Array, void>;
}

/** Opens an audio file, going by its bytes and not its name. It holds only a few seconds in memory at a time. */
export async function readAudio(path: string): Promise<Recording> {
  await using cleanup = new AsyncDisposableStack();
  const file = cleanup.use(await open(path));
  const read = async (start: number, end: number): Promise<Buffer> =>
    (await file.read(Buffer.alloc(end - start), 0, end - start, start)).buffer;
  const source = new CustomSource({
    getSize: async () => (await file.stat()).size,
    read,
    prefetchProfile: "fileSystem",
    maxCacheSize: 2 ** 20,
  });
  const input = cleanup.use(new Input({ source, formats: [WAVE, FLAC, OGG, WEBM, MATROSKA, MP4, MP3] }));
  if (!(await input.canRead())) throw new Error("it is in no format that Berth decodes");
  const track = await input.getPrimaryAudioTrack();
  if (!track) throw new Error("it holds no audio");

  const codec = (await track.getCodec()) ?? "unknown";
  const description = (await track.getDecoderConfig())?.description as Uint8Array | undefined;
  // The demuxer takes the samples of a big-endian WAV file for little-endian ones.
  const isBigEndian = (await read(0, 4)).toString() === "RIFX";
  // MPEG audio of layers I and II has MP3's frames, and another codec inside them.
  const layer =
    codec === "mp3" && (((await new EncodedPacketSink(track).getFirstPacket())?.data[1] ?? 0) >> 1) & 3;
  if (layer && layer !== 1) throw new Error("it is MPEG audio, but not MP3");
  const decode = await decoderFor({
    codec: isBigEndian ? `${codec}be` : codec,
    sampleRate: await track.getSampleRate(),
    channels: await track.getNumberOfChannels(),
    header: Buffer.from(description ?? []),
  });
  if (!decode) throw new Error(`Berth has no decoder for its codec (${codec})`);
  const seconds = (await track.computeDuration()) - Math.max(0, await track.getFirstTimestamp());
  checkDuration(seconds);
  const held = cleanup.move();
  return { seconds, pieces: resampled(track, decode), [Symbol.asyncDispose]: () => held.disposeAsync() };
}

async function* resampled(track: InputAudioTrack, decode: PacketDecoder): AsyncGenerator<Float32Array, void> {
  let resampler: Resampler | undefined;
  let position = 0;
  for await (const { packets, span, untilNext } of batches(track)) {
    const { samples, sampleRate } = await decode(packets);
    const seconds = samples.length / sampleRate || 0;
    // A decoder skips what it cannot read. That is bearable for a click, but not for whole words.
    if (span - seconds > 1) throw new Error(`it cannot be decoded near second ${Math.round(position)}`);
    const silence = untilNext - seconds > MIN_GAP_SECONDS ? untilNext - seconds : 0;
    position += seconds + silence;
    checkDuration(position);
    if (seconds > 0) {
      if (!(sampleRate >= RATES.min && sampleRate <= RATES.max))
        throw new Error(`it claims a rate of ${sampleRate} Hz`);
      if (resampler?.rate !== sampleRate) resampler = new Resampler(sampleRate);
      yield resampler.push(samples);
    }
    for (let left = silence; left > 0; left -= BATCH.seconds)
      yield new Float32Array(Math.round(Math.min(left, BATCH.seconds) * SAMPLE_RATE));
  }
  if (!resampler) throw new Error("it holds no sound");
  yield resampler.finish();
}

interface Batch {
  packets: Uint8Array[];
  /** Seconds from the start of its first packet to that of its last, and to that of the next batch. */
  span: number;
  untilNext: number;
}

/** A batch also ends before a gap, so that the silence goes in the right place. */
async function* batches(track: InputAudioTrack): AsyncGenerator<Batch> {
  const sink = new EncodedPacketSink(track);
  let packets: Uint8Array[] = [];
  let start = 0;
  for (let packet = await sink.getFirstPacket(); packet; ) {
    if (packets.push(packet.data) === 1) start = packet.timestamp;
    const next: EncodedPacket | null = await sink.getNextPacket(packet);
    const span = packet.timestamp - start;
    const isFull = span >= BATCH.seconds || packets.length >= BATCH.packets;
    if (!next || isFull || next.timestamp - packet.timestamp > MIN_GAP_SECONDS) {
      yield { packets, span, untilNext: next ? next.timestamp - start : 0 };
      packets = [];
    }
    packet = next;
  }
}
