import { join } from "node:path";
import type { Koffi, Pointer } from "./ffi.ts";
import { RELEASE } from "./release.ts";

/** The one file of the native package `kernels-<platform>-<release>`, which `npm run build` compiles. */
export const KERNELS_FILE = "libmatmul.so";

export function kernelsPackageOf(platform: string, release = RELEASE.name): string {
  return `kernels-${platform}-${release}`;
}

/**
 * Berth's own matrix products. They must be opened before the CPU backend, and the result called
 * after it, with the address of any of its functions. That says whether they suit the processor.
 */
export function openKernels(koffi: Koffi, folder: string): (inside: Pointer | null) => boolean {
  const library = koffi.load(join(folder, KERNELS_FILE), { global: true });
  return library.func("bool berth_attach_kernels(void *)");
}
