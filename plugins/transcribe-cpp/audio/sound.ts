/** A stretch of audio in one channel. */
export interface Sound {
  samples: Float32Array;
  sampleRate: number;
}
