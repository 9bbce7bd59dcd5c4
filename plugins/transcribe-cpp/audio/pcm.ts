type Sample = (view: DataView, offset: number, littleEndian: boolean) => number;

/** ITU-T G.711, which telephones use. */
function companded(byte: number, isMuLaw: boolean): number {
  const code = isMuLaw ? ~byte : byte ^ 0x55;
  const [exponent, mantissa] = [(code >> 4) & 7, code & 15];
  const magnitude = isMuLaw
    ? ((mantissa * 8 + 132) << exponent) - 132
    : exponent === 0
      ? mantissa * 16 + 8
      : (mantissa * 16 + 264) << (exponent - 1);
  return (Boolean(code & 0x80) === isMuLaw ? -magnitude : magnitude) / 2 ** 15;
}

const int24: Sample = (view, at, little) =>
  (view.getInt8(at + (little ? 2 : 0)) * 2 ** 16 + view.getUint16(at + (little ? 0 : 1), little)) / 2 ** 23;

/** Each kind of sample, with its width in bytes. */
const KINDS: Readonly<Record<string, readonly [number, Sample]>> = {
  ulaw: [1, (view, at) => companded(view.getUint8(at), true)],
  alaw: [1, (view, at) => companded(view.getUint8(at), false)],
  "pcm-u8": [1, (view, at) => view.getUint8(at) / 2 ** 7 - 1],
  "pcm-s8": [1, (view, at) => view.getInt8(at) / 2 ** 7],
  "pcm-s16": [2, (view, at, little) => view.getInt16(at, little) / 2 ** 15],
  "pcm-s24": [3, int24],
  "pcm-s32": [4, (view, at, little) => view.getInt32(at, little) / 2 ** 31],
  "pcm-f32": [4, (view, at, little) => view.getFloat32(at, little)],
  "pcm-f64": [8, (view, at, little) => view.getFloat64(at, little)],
};

/** Reads interleaved samples of a codec such as `pcm-s24be` into one channel. Undefined for any other codec. */
export function pcmReader(
  codec: string,
  channels: number,
): ((bytes: Uint8Array) => Float32Array) | undefined {
  const [width, sample] = KINDS[codec.replace(/be$/, "")] ?? [];
  if (!width || !sample) return undefined;
  const littleEndian = !codec.endsWith("be");
  return (bytes) => {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const mono = new Float32Array(Math.floor(bytes.length / width / channels));
    for (let index = 0, at = 0; index < mono.length; index++) {
      let sum = 0;
      for (let channel = 0; channel < channels; channel++, at += width) sum += sample(view, at, littleEndian);
      mono[index] = Number.isFinite(sum) ? sum / channels : 0;
    }
    return mono;
  };
}
