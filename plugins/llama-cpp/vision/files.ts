import { RELEASE } from "../native/release.ts";

/** The files of the native package `vision-<platform>-<release>`, which `npm run build` compiles. */
export const VISION_FILES = { library: "libmtmd.so", decoder: "decode.wasm", webp: "webp.wasm" } as const;

export const NO_VISION =
  'Image input is not in this copy of Berth; "npm run build" in its repository adds it.';

export function visionPackageOf(platform: string, release = RELEASE.name): string {
  return `vision-${platform}-${release}`;
}
