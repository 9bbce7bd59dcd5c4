import * as v from "valibot";

const count = v.optional(v.number(), 0);

const COUNTS = {
  requests: count,
  /** Those of `requests` that ended in an error, and those whose client left. */
  failed: count,
  cancelled: count,
  /** These three are what finished answers reported. The prompt includes its cached tokens. */
  prompt_tokens: count,
  cached_tokens: count,
  completion_tokens: count,
  /** An answer that is cut short reports nothing, so its tokens are estimated, and kept apart. */
  unfinished_tokens: count,
  audio_seconds: count,
};

/** `key` is empty for callers without one, and `model` for a request that got no model. */
export const usageRowSchema = v.object({ key: v.string(), model: v.string(), ...COUNTS });

export type UsageRow = v.InferOutput<typeof usageRowSchema>;
export type UsageCounts = Omit<UsageRow, "key" | "model">;
/** `day` is a UTC date, as 2026-01-31. */
export type DailyUsage = UsageRow & { day: string };

const COUNT_NAMES = Object.keys(COUNTS) as (keyof UsageCounts)[];

export const DAY_MS = 86_400_000;

export function dayOf(unixMs: number): string {
  return new Date(unixMs).toISOString().slice(0, 10);
}

export function sumUsage(rows: readonly UsageCounts[]): UsageCounts {
  const sums = COUNT_NAMES.map((name) => [name, rows.reduce((sum, row) => sum + row[name], 0)]);
  return Object.fromEntries(sums) as UsageCounts;
}

/** One row for each key and model. */
export function mergeUsage(rows: readonly UsageRow[]): UsageRow[] {
  const groups = Map.groupBy(rows, ({ key, model }) => `${key} ${model}`);
  return [...groups.values()].map((group) => {
    const { key, model } = group[0] as UsageRow;
    return { key, model, ...sumUsage(group) };
  });
}

/** What a daily quota is charged. */
export function tokensSpent(counts: UsageCounts): number {
  return counts.prompt_tokens + counts.completion_tokens + counts.unfinished_tokens;
}
