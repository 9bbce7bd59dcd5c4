import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { dirname, join } from "node:path";
import type { Koffi } from "./ffi.ts";

const CGROUPS = "/sys/fs/cgroup";

type Read = (path: string) => string;

function readIfThere(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

/** The cores' worth of time that a container allows: the least of the quotas on the process's groups. */
function quotaOfCores(read: Read): number {
  let least = Number.POSITIVE_INFINITY;
  for (const line of read("/proc/self/cgroup").split("\n")) {
    const [, controllers, own] = /^\d+:([^:]*):(\/.*)$/.exec(line) ?? [];
    if (own === undefined || (controllers && !controllers.split(",").includes("cpu"))) continue;
    const files = controllers ? ["cpu.cfs_quota_us", "cpu.cfs_period_us"] : ["cpu.max"];
    for (let group = own; ; group = dirname(group)) {
      const folder = join(CGROUPS, controllers ? "cpu" : "", group);
      const words = files.map((file) => read(join(folder, file)).trim()).join(" ");
      const [quota = 0, period = 0] = words.split(" ").map(Number);
      if (quota > 0 && period > 0) least = Math.min(least, quota / period);
      if (group === "/") break;
    }
  }
  return least;
}

/** The numbers in a list such as `0-3,8`. */
function cpusIn(list: string): number[] {
  return [...list.matchAll(/(\d+)(?:-(\d+))?/g)].flatMap(([, first, last = first]) =>
    Array.from({ length: Number(last) - Number(first) + 1 }, (_, step) => Number(first) + step),
  );
}

/** The physical cores that the process may use, without the slow ones of a hybrid Intel processor. */
function linuxCores(read: Read): number {
  const allowed = cpusIn(/^Cpus_allowed_list:(.*)$/m.exec(read("/proc/self/status"))?.[1] ?? "");
  const slow = new Set(cpusIn(read("/sys/devices/cpu_atom/cpus")));
  const fast = allowed.filter((cpu) => !slow.has(cpu));
  const siblings = (fast.length > 0 ? fast : allowed).map(
    (cpu) => read(`/sys/devices/system/cpu/cpu${cpu}/topology/thread_siblings_list`) || cpu,
  );
  return new Set(siblings).size;
}

function applePerformanceCores({ koffi }: { koffi: Koffi }): number {
  const sysctl = koffi.load(null).func("int sysctlbyname(const char *, void *, void *, void *, size_t)");
  const count = new Int32Array(1);
  sysctl("hw.perflevel0.physicalcpu", count, BigUint64Array.of(4n), null, 0);
  return count[0] ?? 0;
}

/** A quota is rounded down, because threads that wait for each other all stall when one is throttled. */
export function defaultThreads(library: { koffi: Koffi }, read: Read = readIfThere): number {
  const cores = process.platform === "darwin" ? applePerformanceCores(library) : linuxCores(read);
  return Math.max(1, Math.floor(Math.min(cores || availableParallelism(), quotaOfCores(read))));
}
