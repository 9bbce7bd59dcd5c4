import type { VNode } from "preact";
import type { UsageReport } from "../../../api/runner/usage-routes.ts";
import {
  DAY_MS,
  type DailyUsage,
  dayOf,
  sumUsage,
  tokensSpent,
  type UsageCounts,
} from "../../../observe/usage-rows.ts";
import { Card } from "../components/layout.tsx";
import { count } from "../format.ts";
import { roundUp } from "../requests/charts.tsx";

/** One key's or one model's usage. */
export interface Series {
  name: string;
  rows: DailyUsage[];
  total: UsageCounts;
}

/** The heaviest users get a colour each, and the rest share one. */
const COLOURS = ["accent", "violet", "busy", "good", "bad"];

export function colourOf(index: number): string {
  return `var(--${COLOURS[index] ?? "edge"})`;
}

/** One bar a day, with a piece for each series. */
export function DailyChart({ report, series }: { report: UsageReport; series: readonly Series[] }): VNode {
  const first = Date.parse(report.since);
  const length = (Date.parse(report.until) - first) / DAY_MS + 1;
  const bars = Array.from({ length }, (_, index) => {
    const day = dayOf(first + index * DAY_MS);
    let top = 0;
    const pieces = series.map(({ name, rows }, order) => {
      const tokens = tokensSpent(sumUsage(rows.filter((row) => row.day === day)));
      top += tokens;
      return { name, tokens, top, fill: colourOf(order) };
    });
    return { day, top, pieces: pieces.filter(({ tokens }) => tokens > 0) };
  });
  const highest = roundUp(Math.max(...bars.map(({ top }) => top)));
  const summary = (
    <span class="muted">
      <strong class="figure">{count(tokensSpent(report.total))}</strong> in all
    </span>
  );
  return (
    <Card title="Tokens a day" aside={summary}>
      <div class="chart">
        <div class="axis" aria-hidden="true">
          <span>{count(highest)}</span>
          <span>0</span>
        </div>
        <svg viewBox={`0 0 ${length} 100`} preserveAspectRatio="none" role="img" aria-label="Tokens by day">
          {bars.flatMap(({ day, pieces }, index) =>
            pieces.map(({ name, tokens, top, fill }) => (
              <rect
                key={`${day} ${name}`}
                x={index + 0.15}
                y={100 - (100 * top) / highest}
                width={0.7}
                height={(100 * tokens) / highest}
                fill={fill}
              >
                <title>{`${name} · ${count(tokens)} · ${day}`}</title>
              </rect>
            )),
          )}
        </svg>
        <small>
          {report.since} to {report.until}, in UTC
        </small>
      </div>
    </Card>
  );
}
