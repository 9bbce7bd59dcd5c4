import { availableParallelism, totalmem } from "node:os";
import { dirname, join } from "node:path";
import type { Platform } from "../../sdk/index.ts";
import { systemCodeOf } from "../../spec/errors.ts";
import { readOptional } from "./files.ts";
import { addressSpace } from "./limits.ts";

export const PLATFORM = `${process.platform}-${process.arch}` as Platform;

/** The machine's RAM, or what a container or `ulimit -v` leaves of it if that is less. */
export function memoryLimit(root = "/"): number {
  const limits = [
    ...cgroupValues(root, "", "memory.max"),
    ...cgroupValues(root, "memory", "memory.limit_in_bytes"),
  ];
  return Math.min(
    totalmem(),
    addressSpace()?.freeBytes ?? Infinity,
    ...limits.map(Number).filter((bytes) => bytes > 0),
  );
}

/**
 * The threads that a container's quota allows, if that is fewer than the machine has cores. It is rounded down,
 * because threads that wait for each other all stall when one is throttled.
 */
export function cpuQuota(root = "/", machineCores = availableParallelism()): number | undefined {
  const periods = cgroupValues(root, "cpu", "cpu.cfs_period_us");
  const lines = [
    ...cgroupValues(root, "", "cpu.max"),
    ...cgroupValues(root, "cpu", "cpu.cfs_quota_us").map((quota, index) => `${quota} ${periods[index]}`),
  ];
  const quotas = lines
    .map((line) => line.split(" ").map(Number))
    .map(([quota = 0, period = 0]) => quota / period);
  const cores = Math.min(...quotas.filter((quota) => quota > 0));
  return cores < machineCores ? Math.max(1, Math.floor(cores)) : undefined;
}

// A limit on any ancestor of our group binds us too. Version 2 has the empty controller name.
function cgroupValues(root: string, controller: string, file: string): string[] {
  const groups = readOptional(join(root, "proc/self/cgroup")).split("\n");
  let group = groups
    .map((line) => line.split(":"))
    .find(([, names]) => names?.split(",").includes(controller))?.[2];
  const values: string[] = [];
  while (group !== undefined) {
    values.push(readOptional(join(root, "sys/fs/cgroup", controller, group, file)));
    group = group === dirname(group) ? undefined : dirname(group);
  }
  return values;
}

export function isProcessAlive(pid: number): boolean {
  try {
    process.kill(pid, 0);
  } catch (error) {
    return systemCodeOf(error) === "EPERM";
  }
  // In a container with no init, a process that has exited stays as a zombie.
  return !/\) Z /.test(readOptional(`/proc/${pid}/stat`));
}
