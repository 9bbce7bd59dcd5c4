import type { SafetensorsHeader } from "../spec/safetensors.ts";
import { withFileReader } from "./file-reader.ts";

export type { SafetensorsHeader, SafetensorsTensor } from "../spec/safetensors.ts";

/** Reads the header of one safetensors file. A truncated or damaged one fails with `invalid_model`. */
export async function readSafetensors(path: string): Promise<SafetensorsHeader> {
  // Every command loads the SDK, and few need this.
  return withFileReader(path, (await import("../spec/safetensors.ts")).readSafetensorsHeader);
}
