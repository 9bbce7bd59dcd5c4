import { rmSync } from "node:fs";
import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { homePaths } from "../config/home.ts";
import { ifExists, readTextIfExists, writeFileAtomic } from "../runtime/files.ts";
import { isProcessAlive } from "../runtime/machine.ts";

/** How the commands of a home find its daemon, whatever address it was started on. */
export interface DaemonRecord {
  pid: number;
  instance: string;
  /** An http(s) URL, or `unix:PATH`. */
  url: string;
  /** What it listens on, which may be all of the machine's addresses. */
  host?: string;
  /** With TLS: a plain port on loopback, by which commands reach it whatever its certificate says. */
  localUrl?: string;
  /** Stands for an admin key. Only the home's owner can read the record. */
  secret: string;
  certFile?: string;
  startedAt: number;
}

/** Publishes the record until the process exits. */
export async function publishDaemon(home: string, record: DaemonRecord): Promise<void> {
  const path = join(homePaths(home).daemons, `${record.pid}.json`);
  await writeFileAtomic(path, JSON.stringify(record), 0o600);
  process.once("exit", () => rmSync(path, { force: true }));
}

/** Newest first. A process ID can be reused, so callers still check `instance`. */
export async function listDaemons(home: string): Promise<DaemonRecord[]> {
  const directory = homePaths(home).daemons;
  const records: DaemonRecord[] = [];
  for (const name of (await ifExists(readdir(directory))) ?? []) {
    if (!/^\d+\.json$/.test(name)) continue;
    const path = join(directory, name);
    const text = isProcessAlive(Number.parseInt(name, 10)) ? await readTextIfExists(path) : undefined;
    if (text) records.push(JSON.parse(text) as DaemonRecord);
    // A read-only home keeps it.
    else await rm(path).catch(() => undefined);
  }
  return records.sort((a, b) => b.startedAt - a.startedAt);
}
