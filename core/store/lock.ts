import { closeSync, openSync } from "node:fs";
import { chmod, mkdir } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { DatabaseSync } from "node:sqlite";
import { setTimeout as sleep } from "node:timers/promises";
import { BerthError, messageOf } from "../../spec/errors.ts";
import { homePaths } from "../config/home.ts";
import { explainFullDisk } from "./full-disk.ts";

export interface LockOptions {
  signal?: AbortSignal;
  /** Called once, if someone else has the lock. Without it, a long wait is reported. */
  onWait?(): void;
}

export const STORE_LOCK = "store";

const MAX_POLL_MS = 50;
/** Most locks are held for milliseconds. */
export const LONG_WAIT_MS = 2000;

let report = (message: string): void => void process.stderr.write(`${message}\n`);

/** Sends word of long waits somewhere other than stderr. */
export function reportLockWaits(to: (message: string) => void): void {
  report = to;
}

export function reportWait(home: string, name: string): void {
  report(`Waiting for the lock ${lockPath(home, name)}, which another command or a daemon holds.`);
}

// The garbage collector would close a connection that nobody refers to, and so drop its lock.
const held = new Set<DatabaseSync>();

export function lockPath(home: string, name: string): string {
  return join(homePaths(home).locks, `${name}.lock`);
}

/**
 * Takes the lock called `name` if it is free, in this process and every other. It is not re-entrant.
 *
 * An open SQLite transaction on an empty file is the one kernel file lock that Bun and Deno both offer. The
 * kernel drops it when its owner dies, so there are no stale locks to time out. Nothing else may open the
 * file: closing any descriptor of it drops the process's lock.
 */
export async function tryLock(home: string, name: string): Promise<Disposable | undefined> {
  const { DatabaseSync } = await import("node:sqlite");
  const path = lockPath(home, name);
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  await keepPrivate(dirname(path), 0o700);
  let connection: DatabaseSync | undefined;
  try {
    connection = new DatabaseSync(path);
    await keepPrivate(path, 0o600);
    connection.exec("PRAGMA journal_mode = MEMORY; BEGIN IMMEDIATE");
  } catch (error) {
    connection?.close();
    if (messageOf(error).includes("database is locked")) return undefined;
    // SQLite does not say why it cannot open a file. If none at all can be opened, this throws the reason.
    closeSync(openSync("/dev/null", "r"));
    throw new BerthError(
      "internal",
      `Cannot lock ${path}: ${messageOf(error)}. Check that the folder is yours and that its disk has room.`,
      { cause: error },
    );
  }
  const owner = connection;
  held.add(owner);
  return {
    [Symbol.dispose]() {
      if (held.delete(owner)) owner.close();
    },
  };
}

/** Whoever can read a lock file can hold it. Older homes have readable ones, and some disks have no modes. */
function keepPrivate(path: string, mode: number): Promise<void> {
  return chmod(path, mode).catch(() => undefined);
}

/** Waits for the lock called `name`, and keeps it while `work` runs. */
export async function withLock<T>(
  home: string,
  name: string,
  work: () => Promise<T>,
  { signal, onWait }: LockOptions = {},
): Promise<T> {
  let reportAt = onWait ? Infinity : performance.now() + LONG_WAIT_MS;
  for (let attempt = 0; ; attempt++) {
    signal?.throwIfAborted();
    try {
      using lock = await tryLock(home, name);
      if (lock) return await work();
    } catch (error) {
      throw explainFullDisk(error);
    }
    if (attempt === 0) onWait?.();
    if (performance.now() > reportAt) {
      reportAt = Infinity;
      reportWait(home, name);
    }
    await sleep(1 + Math.random() * Math.min(2 ** attempt, MAX_POLL_MS));
  }
}

/** Guards the index, the holds and the deletion of blobs. Readers go without it. */
export function withStoreLock<T>(home: string, work: () => Promise<T>): Promise<T> {
  return withLock(home, STORE_LOCK, work);
}
