import { readdir } from "node:fs/promises";
import { join } from "node:path";
import * as v from "valibot";
import { messageOf } from "../../spec/errors.ts";
import { homePaths } from "../config/home.ts";
import type { Logger } from "../log.ts";
import { ifExists } from "../runtime/files.ts";
import { StateFile } from "../store/state-file.ts";
import type { RequestRecord } from "./request-log.ts";
import { type DailyUsage, dayOf, mergeUsage, type UsageRow, usageRowSchema } from "./usage-rows.ts";

/** What a kill can lose. */
const SAVE_AFTER_MS = 1000;
/** A console polls with its key, which should not keep the disk busy. */
const LAST_USE_PRECISION_MS = 60_000;
const CLIENT_LEFT = 499;

const daySchema = v.object({ rows: v.optional(v.array(usageRowSchema), []) });
const lastUseSchema = v.object({ keys: v.optional(v.array(v.tuple([v.string(), v.string()])), []) });

/**
 * Counts, and never text, by day, key and model. Each save adds to what the day's file holds, so several daemons
 * may share a home.
 */
export class UsageLedger {
  /** What this process has counted, for the metrics. */
  sinceStart: UsageRow[] = [];
  private readonly folder: string;
  private readonly unsaved = new Map<string, UsageRow[]>();
  private readonly usedAt = new Map<string, string>();
  private hasUnsavedUse = false;
  private latestFile?: { day: string; file: StateFile<{ rows: UsageRow[] }> };
  private readonly lastUseFile: StateFile<{ keys: [string, string][] }>;
  private turn: Promise<unknown> = Promise.resolve();
  private timer?: ReturnType<typeof setTimeout>;
  private isFailing = false;

  constructor(
    private readonly home: string,
    private readonly logger: Logger,
  ) {
    this.folder = homePaths(home).usage;
    this.lastUseFile = new StateFile(join(this.folder, "last-use.json"), lastUseSchema, { home });
  }

  /** Counts a request that has ended. */
  count({ status, keyName = "", modelName = "", usage, ...record }: RequestRecord, now = Date.now()): void {
    if (status === undefined) return;
    const row: UsageRow = {
      key: keyName,
      model: modelName,
      requests: 1,
      failed: Number(status >= 400 && status !== CLIENT_LEFT),
      cancelled: Number(status === CLIENT_LEFT),
      prompt_tokens: usage?.promptTokens ?? 0,
      cached_tokens: usage?.cachedTokens ?? 0,
      completion_tokens: usage?.completionTokens ?? 0,
      unfinished_tokens: record.unfinishedTokens ?? 0,
      audio_seconds: record.audioSeconds ?? 0,
    };
    this.sinceStart = mergeUsage([...this.sinceStart, row]);
    this.keepUnsaved(dayOf(now), [row]);
  }

  /** Notes that the key with this hash was accepted. */
  touch(hash: string): void {
    if (Date.now() - Date.parse(this.usedAt.get(hash) ?? "") < LAST_USE_PRECISION_MS) return;
    this.usedAt.set(hash, new Date().toISOString());
    this.hasUnsavedUse = true;
    this.saveSoon();
  }

  /** The time of each key's last use, by its hash. */
  async lastUses(): Promise<Map<string, string>> {
    return latest([...(await this.lastUseFile.read()).keys, ...this.usedAt]);
  }

  onDay(day: string): Promise<UsageRow[]> {
    return this.inTurn(async () => {
      const { rows } = await this.fileOf(day).read();
      return mergeUsage([...rows, ...(this.unsaved.get(day) ?? [])]);
    });
  }

  /** Oldest first. Both ends are included. */
  async between(since: string, until: string): Promise<DailyUsage[]> {
    const days = await this.inTurn(async () => {
      const names = (await ifExists(readdir(this.folder))) ?? [];
      const saved = names.flatMap((name) => /^(\d{4}-\d\d-\d\d)\.json$/.exec(name)?.[1] ?? []);
      return [...new Set([...saved, ...this.unsaved.keys()])];
    });
    const found: DailyUsage[] = [];
    for (const day of days.filter((day) => day >= since && day <= until).sort())
      found.push(...(await this.onDay(day)).map((row) => ({ day, ...row })));
    return found;
  }

  /** Never fails. What cannot be written stays in memory for the next try. */
  save(): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    return this.inTurn(async () => {
      const failures: unknown[] = [];
      const days = [...this.unsaved];
      this.unsaved.clear();
      for (const [day, rows] of days) {
        await this.fileOf(day)
          .update((saved) => ({ rows: mergeUsage([...saved.rows, ...rows]) }))
          .catch((error: unknown) => {
            failures.push(error);
            this.keepUnsaved(day, rows);
          });
      }
      await this.saveLastUses().catch((error: unknown) => failures.push(error));
      if (failures.length > 0 && !this.isFailing)
        this.logger.warn(`Cannot save usage, so it is kept in memory for now: ${messageOf(failures[0])}`);
      this.isFailing = failures.length > 0;
    });
  }

  private async saveLastUses(): Promise<void> {
    if (!this.hasUnsavedUse) return;
    this.hasUnsavedUse = false;
    await this.lastUseFile.update(({ keys }) => ({ keys: [...latest([...keys, ...this.usedAt])] }));
  }

  private keepUnsaved(day: string, rows: readonly UsageRow[]): void {
    this.unsaved.set(day, mergeUsage([...(this.unsaved.get(day) ?? []), ...rows]));
    this.saveSoon();
  }

  private saveSoon(): void {
    this.timer ??= setTimeout(() => void this.save(), SAVE_AFTER_MS).unref();
  }

  /** During a save, its rows are neither in memory nor surely in the file, so reads wait for it. */
  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.turn.then(work);
    this.turn = result.catch(() => undefined);
    return result;
  }

  /** The last one is kept for its cache, since a quota reads today's at every request. */
  private fileOf(day: string): StateFile<{ rows: UsageRow[] }> {
    if (this.latestFile?.day !== day) {
      const file = new StateFile(join(this.folder, `${day}.json`), daySchema, { home: this.home });
      this.latestFile = { day, file };
    }
    return this.latestFile.file;
  }
}

function latest(uses: [hash: string, time: string][]): Map<string, string> {
  return new Map(uses.toSorted((a, b) => a[1].localeCompare(b[1])));
}
