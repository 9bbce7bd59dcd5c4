import { existsSync } from "node:fs";
import { join } from "node:path";
import { type BackendContext, BerthError } from "../../../../sdk/index.ts";
import type { GpuSigns } from "../../../shared/gpu-signs.ts";
import { openKoffi } from "../../../shared/native/ffi.ts";
import type { NativePackages } from "../../../shared/native/packages.ts";
import type { LlamaCppSpecs } from "../../options.ts";
import type { Build } from "../library.ts";
import { openBuild, patchedBackend } from "../open-build.ts";
import { Setback } from "../setback.ts";
import { tryBuild } from "../trial.ts";
import {
  CUDA_BACKEND,
  CUDA_BUILDS,
  type CudaBuild,
  cudaPackageOf,
  LEAST_DRIVER,
  runtimeFilesOf,
} from "./builds.ts";
import { askDriver, buildsToTry, driverFault } from "./driver.ts";

type Context = BackendContext<LlamaCppSpecs>;

const INSTALL = 'Run "berth backend install llama.cpp"';
const BUILD_YOURSELF = 'the CUDA toolkit, and run "berth backend install llama-server"';
/** A card without machine code has its kernels compiled by the driver, whose usual cache would not hold them all. */
const ENVIRONMENT = { CUDA_CACHE_MAXSIZE: String(2 ** 32 - 1) };

/** koffi closes a library once nothing refers to it. */
const openedRuntime: unknown[] = [];

/** Where `berth backend install` puts builds. */
export function addedFolder(dataDirectory: string, cuda?: CudaBuild): string {
  return join(dataDirectory, "cuda", cuda ? cudaPackageOf(cuda) : "");
}

export function isAtHand(packages: NativePackages, { dataDirectory }: Context, cuda: CudaBuild): boolean {
  return packages.has(cudaPackageOf(cuda)) || existsSync(addedFolder(dataDirectory, cuda));
}

/** The best CUDA build that computes here. Otherwise it throws a `Setback`. */
export async function cudaBuild(packages: NativePackages, context: Context, signs: GpuSigns): Promise<Build> {
  if (signs.nvidiaDriver === "absent" && context.options.gpu !== "cuda") {
    throw new Setback(
      signs.vendors.includes("NVIDIA") ? "NVIDIA's driver is not loaded" : "no device was found",
      `Install driver ${LEAST_DRIVER} or later, or give the container --gpus all`,
    );
  }
  if (context.platform !== "linux-x64")
    throw new Setback("Berth has it only for x64", `Install ${BUILD_YOURSELF}`);
  const lacking = (mib: number | undefined): Setback =>
    new Setback("this copy of Berth was built without it", `${INSTALL}, which downloads about ${mib} MiB`);
  if (!CUDA_BUILDS.some((cuda) => isAtHand(packages, context, cuda)))
    throw lacking(CUDA_BUILDS[0]?.downloadMib);

  const base = await openBuild(packages, context, context.platform);
  const driver = await askDriver(base.koffi, context.signal);
  const failures: string[] = [];
  let missing: CudaBuild | undefined;
  for (const cuda of buildsToTry(driver)) {
    try {
      if (isAtHand(packages, context, cuda)) return await tryCuda(packages, context, cuda);
      missing ??= cuda;
    } catch (error) {
      context.signal.throwIfAborted();
      failures.push(`${BerthError.from(error).message} with CUDA ${cuda.major}`);
    }
  }
  const causes = [...failures, ...(missing ? [`this driver and card need CUDA ${missing.major}`] : [])].join(
    ", and ",
  );
  const step = missing
    ? lacking(missing.downloadMib).step
    : `Upgrade the driver. Or install ${BUILD_YOURSELF} and "berth configure MODEL --backend llama-server"`;
  throw (driver && driverFault(driver, signs)) ?? new Setback(causes, step);
}

/** The CPU build with this CUDA backend added, once that has passed its trial. */
export async function tryCuda(packages: NativePackages, context: Context, cuda: CudaBuild): Promise<Build> {
  const { platform, dataDirectory, signal } = context;
  const name = cudaPackageOf(cuda);
  const folder = packages.has(name)
    ? await packages.open(name, dataDirectory)
    : addedFolder(dataDirectory, cuda);
  const base = await openBuild(packages, context, platform);
  const backend = join(folder, CUDA_BACKEND);
  const build: Build = {
    ...base,
    name: `${platform}-cuda-${cuda.major}`,
    extraBackend: (await patchedBackend(base, backend, context)) ?? backend,
    environment: ENVIRONMENT,
  };
  // Opened by their paths, they are the ones that the backend gets, whatever toolkit LD_LIBRARY_PATH names.
  const runtime = runtimeFilesOf(cuda).map((file) => join(folder, file));
  await tryBuild(build, signal, runtime);
  openedRuntime.push(...runtime.map((path) => openKoffi(base.koffi).load(path)));
  return build;
}
