import type { GpuSigns } from "../../../shared/gpu-signs.ts";
import { Setback } from "../setback.ts";
import { evaluateApart } from "../trial.ts";
import { CUDA_BUILDS, type CudaBuild, cudaBuildsFor, LEAST_DRIVER } from "./builds.ts";

/** What libcuda says of itself. It sees the same cards as llama.cpp will, and needs no nvidia-smi. */
export interface CudaDriver {
  /** The newest CUDA that it runs, such as 130, if it says. */
  version?: number;
  /** What `cuInit` returned. */
  status: number;
  /** Each card's compute capability, such as 86. */
  capabilities: number[];
}

const SCRIPT = `
let cuda;
try {
  cuda = koffi.load("libcuda.so.1");
} catch {
  return null;
}
const numberFrom = (name, ...values) => {
  const out = new Int32Array(1);
  try {
    cuda.func(name, "int", ["void *", ...values.map(() => "int")])(out, ...values);
  } catch {}
  return out[0];
};
const status = cuda.func("int cuInit(unsigned int)")(0);
const version = numberFrom("cuDriverGetVersion");
const capabilities = Array.from({ length: status === 0 ? numberFrom("cuDeviceGetCount") : 0 }, (_, index) => {
  const [MAJOR, MINOR, device] = [75, 76, numberFrom("cuDeviceGet", index)];
  return 10 * numberFrom("cuDeviceGetAttribute", MAJOR, device) + numberFrom("cuDeviceGetAttribute", MINOR, device);
});
return { status, capabilities, version: 10 * Math.floor(version / 1000) + (version % 1000) / 10 || undefined };`;

/** Undefined if there is no libcuda. */
export async function askDriver(koffi: string, signal: AbortSignal): Promise<CudaDriver | undefined> {
  return (await evaluateApart<CudaDriver | null>(SCRIPT, { koffi }, signal)).result ?? undefined;
}

/** The builds to try, in order. It throws a `Setback` if there are none. */
export function buildsToTry(driver: CudaDriver | undefined): CudaBuild[] {
  if (!driver) {
    throw new Setback(
      "the driver's libcuda.so.1 was not found",
      "Install the driver's compute libraries. A container needs NVIDIA_DRIVER_CAPABILITIES=compute,utility",
    );
  }
  const { version, capabilities } = driver;
  const builds = version === undefined ? [...CUDA_BUILDS] : cudaBuildsFor(version, capabilities);
  // With no card listed, a second build would cost a gigabyte of disk and find none either.
  if (builds.length > 0) return capabilities.length > 0 ? builds : builds.slice(0, 1);

  const dotted = (number: number): string => (number / 10).toFixed(1);
  const oldest = Math.min(...capabilities);
  if (CUDA_BUILDS.every(({ oldestPtx }) => oldest < oldestPtx)) {
    throw new Setback(
      `a card of compute capability ${dotted(oldest)} is too old for it`,
      "If there is a newer card too, name that one in CUDA_VISIBLE_DEVICES",
    );
  }
  throw new Setback(
    `the driver has only CUDA ${dotted(version ?? 0)}`,
    `Upgrade it to driver ${LEAST_DRIVER} or later`,
  );
}

/** By `cuInit`'s result. */
const START_FAULTS: Readonly<Record<number, readonly [cause: string, step: string]>> = {
  100: ["the driver offers no card", 'Check CUDA_VISIBLE_DEVICES, and that "nvidia-smi" lists the card'],
  802: ["the GPUs' fabric is not ready", 'Run "sudo systemctl start nvidia-fabricmanager"'],
  803: ["the driver's libraries and its kernel module differ in version", "Restart the machine"],
  804: ["a libcuda from cuda-compat is in use, which this card cannot run", "Remove that package"],
};

/** Why the driver itself does not start, if it does not. */
export function driverFault({ status }: CudaDriver, { nvidiaDriver }: GpuSigns): Setback | undefined {
  if (status === 0) return undefined;
  if (nvidiaDriver === "no-uvm")
    return new Setback("/dev/nvidia-uvm is missing", 'Run "sudo nvidia-modprobe -u -c=0"');
  const [cause, step] = START_FAULTS[status] ?? [
    `the driver does not start (cuInit gave ${status})`,
    'Check that "nvidia-smi" works. After a suspend, run "sudo rmmod nvidia_uvm && sudo modprobe nvidia_uvm"',
  ];
  return new Setback(cause, step);
}
