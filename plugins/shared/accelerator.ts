import { execFile } from "node:child_process";
import { totalmem } from "node:os";
import type { BackendStatus, Device, Platform } from "../../sdk/index.ts";
import { gpuSigns } from "./gpu-signs.ts";

export const MIB = 1024 ** 2;
/** Waking a GPU's driver can take several seconds. */
const QUERY_TIMEOUT_MS = 20_000;
/** By CUDA's major version: the oldest driver and the oldest compute capability that a build for it runs on. */
const CUDA_NEEDS: Readonly<Record<number, { driver: number; capability: number }>> = {
  11: { driver: 450, capability: 3.5 },
  12: { driver: 525, capability: 5 },
  13: { driver: 580, capability: 7.5 },
};
/** Metal's name for the one GPU of a Mac. */
const APPLE_GPU_ID = "MTL0";

/** Everything that a short query prints, or undefined if the program is missing or fails. */
export function outputOf(program: string, args: readonly string[]): Promise<string | undefined> {
  return new Promise((resolve) => {
    execFile(program, args, { timeout: QUERY_TIMEOUT_MS }, (error, stdout, stderr) =>
      resolve(error ? undefined : stdout + stderr),
    );
  });
}

export interface NvidiaGpu extends Device {
  /** Such as `580.65.06`. */
  driver?: string;
  /** Such as 8.9. */
  computeCapability?: number;
}

/** The GPUs that CUDA programs would use, in their order. */
export async function nvidiaGpus(): Promise<NvidiaGpu[]> {
  const query = async (fields: string): Promise<string | undefined> =>
    outputOf("nvidia-smi", [`--query-gpu=${fields}`, "--format=csv,noheader,nounits"]);
  const fields = "name,memory.total,memory.free,pci.bus_id,uuid,driver_version";
  // A driver before 510 refuses the last field.
  const listing = (await query(`${fields},compute_cap`)) ?? (await query(fields)) ?? "";
  const rows = listing.split("\n").map((line) => line.trim().split(", "));
  const all = rows.filter((row) => row.length >= 3);

  const visible = process.env.CUDA_VISIBLE_DEVICES?.split(",").map((entry) => {
    const wanted = entry.trim();
    if (wanted.startsWith("MIG-")) return all[0];
    return /^\d+$/.test(wanted)
      ? all[Number(wanted)]
      : all.find((row) => wanted && row[4]?.startsWith(wanted));
  });
  // CUDA stops at the first entry that names no GPU.
  const chosen =
    visible?.slice(0, visible.includes(undefined) ? visible.indexOf(undefined) : undefined) ?? all;
  return chosen.map((row, index) => {
    const [name = "", total, free, address, , driver, capability] = row ?? [];
    // A GPU that shares the machine's RAM reports no size of its own.
    const unified = Number.isNaN(Number(total));
    const [totalBytes, freeBytes] = unified
      ? [totalmem(), totalmem()]
      : [Number(total) * MIB, Number(free) * MIB];
    const id = address?.toLowerCase().slice(-"0000:00:00.0".length) ?? `CUDA${index}`;
    return {
      id,
      name,
      totalBytes,
      freeBytes,
      unified,
      driver,
      computeCapability: Number(capability) || undefined,
    };
  });
}

/** Plans count GPUs in nvidia-smi's order, and CUDA would put the fastest first. */
export function nvidiaOrder(): Record<string, string> {
  return { CUDA_DEVICE_ORDER: process.env.CUDA_DEVICE_ORDER ?? "PCI_BUS_ID" };
}

/** Why `build`, made with that major version of CUDA, cannot use `gpu`, and what to do. It ends in no full stop. */
export function cudaMisfit(build: string, major: number, gpu: NvidiaGpu): string | undefined {
  const needs = CUDA_NEEDS[major];
  if (!needs) return undefined;
  const { name, driver = "", computeCapability = needs.capability } = gpu;
  const subject = `${build}'s CUDA ${major} build`;
  if (computeCapability < needs.capability)
    return `${subject} needs a GPU of compute capability ${needs.capability} or more, and ${name} has ${computeCapability}. Use a build for an older CUDA`;
  if (Number.parseInt(driver, 10) < needs.driver)
    return `${subject} needs NVIDIA driver ${needs.driver} or later, and this machine has ${driver}. Upgrade the driver`;
  return undefined;
}

/** The `gpuWarning` of an engine that has only the CPU, if this machine has an NVIDIA or AMD GPU. */
export function cpuOnlyWarning(engine: string, step: string, { vendors } = gpuSigns()): string | undefined {
  const vendor = vendors.find((name) => name !== "Intel");
  return vendor && `Models run on the CPU, as this ${engine} cannot use the ${vendor} GPU. ${step}.`;
}

/** The least that macOS lets the GPU use, unless the sysctl iogpu.wired_limit_mb names another size. */
export function metalWorkingSet(ramBytes: number, wiredLimitMib: number): number {
  if (wiredLimitMib > 0) return wiredLimitMib * MIB;
  return Math.floor(ramBytes * (ramBytes > 32 * 1024 * MIB ? 3 / 4 : 2 / 3));
}

export async function appleGpus(platform: Platform): Promise<Device[]> {
  if (platform !== "darwin-arm64") return [];
  const limit = await outputOf("/usr/sbin/sysctl", ["-n", "iogpu.wired_limit_mb"]);
  const bytes = metalWorkingSet(totalmem(), Number(limit));
  return [{ id: APPLE_GPU_ID, name: "Apple silicon", totalBytes: bytes, freeBytes: bytes, unified: true }];
}

export function gpuStatus(devices: Device[]): Pick<BackendStatus, "accelerator" | "devices"> {
  return devices.length > 0 ? { accelerator: devices[0], devices } : {};
}
