import { SAMPLE_RATE } from "../audio/limits.ts";

/** Whisper's transform has 400 points. */
export const FREQUENCY_BINS = 201;

/** Slaney's mel scale is linear up to 1,000 Hz, which is 15 mels, and logarithmic above. */
const KNEE = { hertz: 1000, mels: 15 };
const LOG_STEP = Math.log(6.4) / 27;

const hertzOf = (mels: number): number =>
  mels < KNEE.mels ? (mels * KNEE.hertz) / KNEE.mels : KNEE.hertz * Math.exp((mels - KNEE.mels) * LOG_STEP);

/** The triangular filters, of equal area, that Whisper was trained on: a row of `FREQUENCY_BINS` for each band. */
export function melFilters(bands: number): Float32Array {
  const top = SAMPLE_RATE / 2;
  const topMels = KNEE.mels + Math.log(top / KNEE.hertz) / LOG_STEP;
  const edge = (index: number): number => hertzOf((topMels * index) / (bands + 1));
  return Float32Array.from({ length: bands * FREQUENCY_BINS }, (_, index) => {
    const band = Math.floor(index / FREQUENCY_BINS);
    const hertz = ((index % FREQUENCY_BINS) * top) / (FREQUENCY_BINS - 1);
    const [low, peak, high] = [edge(band), edge(band + 1), edge(band + 2)];
    const height = Math.min((hertz - low) / (peak - low), (high - hertz) / (high - peak));
    return (Math.max(0, height) * 2) / (high - low);
  });
}
