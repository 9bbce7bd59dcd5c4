import { type BackendContext, BerthError } from "../../../sdk/index.ts";
import type { NativePackages } from "../../shared/native/packages.ts";
import type { LlamaCppSpecs } from "../options.ts";
import { visionPackageOf } from "../vision/files.ts";
import { chooseBuild } from "./builds.ts";
import { gpusOf } from "./devices.ts";
import { kernelsPackageOf } from "./kernels.ts";
import { type Build, type Library, openLibrary } from "./library.ts";
import { missingMinimum } from "./minimums.ts";
import { RELEASE } from "./release.ts";
import { canSkipZeroing } from "./untouched-buffers.ts";

/** llama.cpp, started in this process. */
export interface Native extends Library {
  build: Build;
  release: typeof RELEASE;
  /** The llama.cpp release and the build, such as `v0.9.0 (linux-x64)`. */
  version: string;
  gpu: boolean;
  notes: string[];
  gpuWarning?: string;
  /** Each slower path that this process has had to take. */
  fallbacks: string[];
  skipsZeroing: boolean;
  /** Where libmtmd and the image decoders are, if this copy of Berth has them. */
  visionFolder?: string;
}

const ZEROING =
  "These libraries zero a model's whole window as it loads, which is slower and takes all of its RAM at once.";

const NO_KERNELS =
  'The faster CPU kernels are not in this copy of Berth; "npm run build" in its repository adds them.';

let started: Promise<Native> | undefined;

/** Native code cannot be unloaded, so the first call decides the build for the life of the process. */
export function startNative(
  packages: NativePackages,
  context: BackendContext<LlamaCppSpecs>,
): Promise<Native> {
  started ??= start(packages, context).catch((error: unknown) => {
    started = undefined;
    const cause = BerthError.from(error).message;
    const missing = missingMinimum(cause);
    const reason = missing ? `${missing} (${cause})` : cause;
    throw new BerthError("backend_unavailable", `llama.cpp could not start on this machine: ${reason}`);
  });
  return started;
}

async function start(packages: NativePackages, context: BackendContext<LlamaCppSpecs>): Promise<Native> {
  const { build, notes, gpuWarning } = await chooseBuild(packages, context);
  const folderOf = async (name: string): Promise<string | undefined> =>
    packages.has(name) ? packages.open(name, context.dataDirectory) : undefined;
  const kernelsFolder = await folderOf(kernelsPackageOf(context.platform));
  const library = openLibrary(build, kernelsFolder);
  if (context.platform === "linux-x64" && !kernelsFolder) notes.push(NO_KERNELS);
  const skipsZeroing = canSkipZeroing(library);
  const fallbacks = skipsZeroing ? [] : [ZEROING];
  for (const fallback of fallbacks) console.error(fallback);
  const gpu = context.options.gpu !== "off" && gpusOf(library).length > 0;
  if (build.gpu && !gpu) notes.push(`The ${build.name} build found no GPU.`);
  const version = `${RELEASE.name} (${build.name})`;
  const visionFolder = await folderOf(visionPackageOf(context.platform));
  return {
    ...library,
    skipsZeroing,
    fallbacks,
    build,
    release: RELEASE,
    version,
    gpu,
    notes,
    gpuWarning,
    visionFolder,
  };
}
