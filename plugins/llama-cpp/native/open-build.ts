import { join } from "node:path";
import type { BackendContext } from "../../../sdk/index.ts";
import { openKoffi } from "../../shared/native/ffi.ts";
import type { NativePackages } from "../../shared/native/packages.ts";
import type { Build } from "./library.ts";
import { forOlderSystem, lacksNewerSymbol } from "./minimums.ts";

type Place = Pick<BackendContext, "platform" | "dataDirectory">;

/** The build in one of node-llama-cpp's packages, unpacked if need be. */
export async function openBuild(packages: NativePackages, place: Place, name: string): Promise<Build> {
  const [bins, koffi] = await Promise.all([
    packages.open(name, place.dataDirectory),
    packages.open(`koffi-${place.platform}`, place.dataDirectory),
  ]);
  return { name, directory: join(bins, name), koffi: join(koffi, "koffi.node"), environment: {}, gpu: true };
}

/** A copy of a GPU backend that this system can load, if it cannot load the backend itself. */
export async function patchedBackend(build: Build, path: string, place: Place): Promise<string | undefined> {
  return lacksNewerSymbol(openKoffi(build.koffi)) ? forOlderSystem(path, place.dataDirectory) : undefined;
}
