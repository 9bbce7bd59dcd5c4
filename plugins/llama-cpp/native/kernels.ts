import { join } from "node:path";
import type { GgufTensor } from "../../../sdk/index.ts";
import type { Koffi, Pointer } from "../../shared/native/ffi.ts";
import { RELEASE } from "./release.ts";

/** The one file of the native package `kernels-<platform>-<release>`, which `npm run build` compiles. */
export const KERNELS_FILE = "libmatmul.so";

export function kernelsPackageOf(platform: string, release = RELEASE.name): string {
  return `kernels-${platform}-${release}`;
}

/** Berth's own matrix products, once they are in use. */
export interface Kernels {
  /** Whether they multiply Q4_K, Q5_K and Q6_K. */
  kQuants: boolean;
  /** How many products they have taken from llama.cpp. */
  productsTaken(): number;
}

/**
 * The library must be opened before the CPU backend, and the result called after it, with the address of any of
 * its functions. That gives nothing if the kernels do not suit the processor.
 */
export function openKernels(koffi: Koffi, folder: string): (inside: Pointer | null) => Kernels | undefined {
  const library = koffi.load(join(folder, KERNELS_FILE), { global: true });
  return (inside) => {
    if (!library.func("bool berth_attach_kernels(void *)")(inside)) return undefined;
    const kQuants: boolean = library.func("bool berth_takes_k_quants()")();
    return { kQuants, productsTaken: library.func("int64_t berth_products_taken()") };
  };
}

/** The other types that llama.cpp repacks on x64. */
const REPACKED_TYPES = ["Q4_0", "Q2_K", "IQ4_NL", "MXFP4", "Q1_0"];

/**
 * Whether llama.cpp should copy weights into its own layout for the CPU. It does that for all the types that it can
 * or for none, and our kernels are faster on Q4_K as it lies in the file.
 */
export function shouldRepack(kernels: Kernels | undefined, tensors: readonly GgufTensor[]): boolean {
  const bytesOf = (types: readonly string[]): number =>
    tensors.reduce((sum, { type, byteSize }) => sum + (types.includes(type) ? byteSize : 0), 0);
  return !kernels?.kQuants || bytesOf(REPACKED_TYPES) >= bytesOf(["Q4_K"]);
}
