import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { totalmem } from "node:os";
import { promisify } from "node:util";

/** BERTH_MEMINFO names a file to read in its place, as a simulated machine does. */
function meminfoBytes(field: string): number | undefined {
  try {
    const text = readFileSync(process.env.BERTH_MEMINFO ?? "/proc/meminfo", "utf8");
    const kib = new RegExp(`^${field}:\\s+(\\d+) kB`, "m").exec(text)?.[1];
    return kib === undefined ? undefined : 1024 * Number(kib);
  } catch {
    return undefined;
  }
}

export function installedRam(): number {
  return meminfoBytes("MemTotal") ?? totalmem();
}

/** What programs could take now without any swapping, if the system says. */
export async function availableRam(): Promise<number | undefined> {
  if (process.platform !== "darwin") return meminfoBytes("MemAvailable");
  const report = await promisify(execFile)("/usr/bin/vm_stat").catch(() => undefined);
  return report && availableByVmStat(report.stdout, totalmem());
}

/** All but what Activity Monitor calls "Memory Used". The free figure of macOS leaves out its cached files. */
export function availableByVmStat(report: string, totalBytes: number): number | undefined {
  const numberAfter = (words: string): number => Number(new RegExp(`${words}:? +(\\d+)`).exec(report)?.[1]);
  const ofPrograms = numberAfter("Anonymous pages") - numberAfter("Pages purgeable");
  const used = ofPrograms + numberAfter("Pages wired down") + numberAfter("Pages occupied by compressor");
  const bytes = totalBytes - used * numberAfter("page size of");
  return Number.isNaN(bytes) ? undefined : Math.max(0, bytes);
}
