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

/** The cores that a container's quota allows, if that is fewer than the machine has. */
export function cpuQuota(root = "/"): number | undefined {
  const quotas = cgroupValues(root, "", "cpu.max").map((line) => {
    const [quota, period] = line.split(" ");
    return Math.ceil(Number(quota) / Number(period));
  });
  const cores = Math.min(...quotas.filter((quota) => quota > 0));
  return cores < availableParallelism() ? cores : undefined;
}

// A limit on any ancestor of our group binds us too. Version 2 has the empty controller name.
function cgroupValues(root: string, controller: string, file: string): string[] {
  const groups = readOptional(join(root, "proc/self/cgroup")).split("\n");
  let group = groups.map((line) => line.split(":")).find(([, name]) => name === controller)?.[2];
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
