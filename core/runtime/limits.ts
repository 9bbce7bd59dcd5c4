import { existsSync, realpathSync } from "node:fs";
import { dirname } from "node:path";
import { formatBytes } from "../../spec/units.ts";
import { readOptional } from "./files.ts";

/** Plans are remembered by the room that they had, so it must not waver with the size of the heap. */
const ADDRESS_STEP_BYTES = 128 * 1024 ** 2;
const FEW_FILES = 1024;

/** What `ulimit -v` allows each process on Linux, and what is left of it in one that has only started Berth. */
export function addressSpace(): { limitBytes: number; freeBytes: number } | undefined {
  const limitBytes = Number(/^Max address space +(\d+)/m.exec(readOptional("/proc/self/limits"))?.[1]);
  if (!limitBytes) return undefined;
  const usedBytes = 1024 * Number(/^VmSize:\s+(\d+)/m.exec(readOptional("/proc/self/status"))?.[1] ?? 0);
  const steps = Math.floor(Math.max(0, limitBytes - usedBytes) / ADDRESS_STEP_BYTES);
  return { limitBytes, freeBytes: steps * ADDRESS_STEP_BYTES };
}

/** A sentence to add to a failure that a limit on addresses may have caused, or nothing if there is no limit. */
export function addressSpaceAdvice(): string {
  const space = addressSpace();
  if (!space) return "";
  const [limit, free] = [space.limitBytes, space.freeBytes].map(formatBytes);
  return ` "ulimit -v" allows each process ${limit} of addresses, which leaves ${free} for a model. Raise it, or LimitAS in a systemd unit, and restart Berth.`;
}

/** Whether one burst of connections could take every file that this process may open. Known only on Linux. */
export function hasFewFiles(): boolean {
  return Number(/^Max open files +(\d+)/m.exec(readOptional("/proc/self/limits"))?.[1]) <= FEW_FILES;
}

/** Why no program or library in this folder can run, if that is so. The folder need not exist yet. */
export function whyNothingRunsIn(folder: string): string | undefined {
  let existing = folder;
  while (!existsSync(existing)) existing = dirname(existing);
  const path = `${realpathSync(existing)}/`;
  const mount = readOptional("/proc/self/mountinfo")
    .split("\n")
    .map((line) => line.split(" "))
    .map(([, , , , point = "", options = ""]) => ({ point: point.replaceAll("\\040", " "), options }))
    // A later mount hides the earlier ones at and below its point.
    .findLast(({ point }) => point === "/" || path.startsWith(`${point}/`));
  if (!mount?.options.split(",").includes("noexec")) return undefined;
  return `${mount.point} is mounted noexec, so no engine can run from ${folder}. Make that a link to a folder on another file system, or set BERTH_HOME to one.`;
}
