import { statSync } from "node:fs";
import { BerthError } from "../../../sdk/index.ts";
import type { ModelFacts } from "../model/facts.ts";
import { CONSTANTS } from "../native/declarations.ts";
import type { Native } from "../native/start.ts";
import { FLOAT_TYPES, product, requireRoom } from "./gguf-writer.ts";

/** The types that need no importance matrix, with about how many bits a weight then takes in a large model. */
const BITS = {
  ...{ F16: 16, BF16: 16, Q8_0: 8.5, Q6_K: 6.6, Q5_K_M: 5.7, Q5_K_S: 5.6, Q5_1: 6, Q5_0: 5.6 },
  ...{ Q4_K_M: 4.9, Q4_K_S: 4.7, Q4_1: 5.1, Q4_0: 4.6, IQ4_NL: 4.7, IQ4_XS: 4.4 },
  ...{ Q3_K_L: 4.3, Q3_K_M: 4, Q3_K_S: 3.6, Q2_K: 3.2 },
};
type Quantization = keyof typeof BITS;

/** How much of a tensor llama.cpp works on at a time. Left to itself it takes up to 8 GiB. */
const SLAB_BYTES = 64 * 1024 ** 2;
const REPORT_MS = 200;

/** Takes any letter case, and `Q4_K` for `Q4_K_M`, as llama.cpp and Ollama do. */
export function quantizationNamed(given: string): Quantization {
  const name = given.toUpperCase().replace(/^Q[345]_K$/, "$&_M");
  if (Object.hasOwn(BITS, name)) return name as Quantization;
  const known = Object.keys(BITS).join(", ");
  throw new BerthError("invalid_request", `Cannot quantise to "${given}". Choose one of ${known}.`);
}

/** Writes all the shards of `source` as one quantised file. */
export async function quantize(
  native: Native,
  source: ModelFacts,
  path: string,
  quantization: Quantization,
  { onProgress }: { onProgress(done: number, total: number): void },
): Promise<void> {
  const { name } = source.model;
  const quantized = source.tensors.find(
    ({ type }) => !Object.hasOwn(FLOAT_TYPES, type) && !/^I\d/.test(type),
  );
  if (quantized) {
    throw new BerthError(
      "invalid_request",
      `${name} is already quantised (${quantized.type}), and doing it twice loses more. Start from its checkpoint, or from an F16 or BF16 GGUF.`,
    );
  }
  const weights = source.tensors.reduce((sum, { shape }) => sum + product(shape), 0);
  const expected = (weights * BITS[quantization]) / 8;
  await requireRoom(path, expected);

  const { c } = native;
  const params = {
    ...c.llama_model_quantize_default_params(),
    ftype: CONSTANTS.LLAMA_FTYPE_[`mostly_${quantization.toLowerCase() as Lowercase<Quantization>}`],
    max_buf_size: SLAB_BYTES,
  };
  const type = native.binder.typeOf("llama_model_quantize_params");
  const memory = new Uint8Array(native.koffi.sizeof(type));
  native.koffi.encode(memory, type, params);
  // llama.cpp reports no progress, but its file grows. A small model's may outgrow what was expected.
  const report = (): void => {
    const size = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
    onProgress(Math.min(size / expected, 0.99), 1);
  };
  const timer = setInterval(report, REPORT_MS);
  try {
    await native.attempt(
      async () => ((await c.llama_model_quantize.async(source.path, path, memory)) === 0 ? true : null),
      (reason) => new BerthError("invalid_model", `llama.cpp could not quantise ${name}: ${reason}.`),
    );
  } catch (error) {
    // llama.cpp does not say why a write failed.
    await requireRoom(path, SLAB_BYTES);
    throw error;
  } finally {
    clearInterval(timer);
  }
}
