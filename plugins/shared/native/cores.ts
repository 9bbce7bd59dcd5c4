import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import type { Koffi } from "./ffi.ts";

type Read = (path: string) => string;

function readIfThere(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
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

/** For a load that names no number. Under a container's quota, Berth names one. */
export function defaultThreads(library: { koffi: Koffi }, read: Read = readIfThere): number {
  const cores = process.platform === "darwin" ? applePerformanceCores(library) : linuxCores(read);
  return cores || availableParallelism();
}
