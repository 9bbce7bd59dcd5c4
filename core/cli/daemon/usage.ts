import { displayName } from "../../../spec/reference.ts";
import type { UsageReport } from "../../api/runner/usage-routes.ts";
import { sumUsage, type UsageCounts } from "../../observe/usage-rows.ts";
import { defineCommand } from "../command.ts";
import { notice, printJson, printTable } from "../output.ts";

const GROUPS = ["day", "key", "model"] as const;

const COLUMNS: Readonly<Record<string, keyof UsageCounts>> = {
  REQUESTS: "requests",
  FAILED: "failed",
  CANCELLED: "cancelled",
  PROMPT: "prompt_tokens",
  CACHED: "cached_tokens",
  COMPLETION: "completion_tokens",
  UNFINISHED: "unfinished_tokens",
  "AUDIO SECONDS": "audio_seconds",
};

export default defineCommand({
  details:
    "Days are in UTC. PROMPT includes CACHED. UNFINISHED estimates the tokens of answers that were cut short.",
  examples: ["berth usage --by key", "berth usage --since 2026-01-01 --key laptop --json"],
  flags: {
    since: { type: "string", valueHint: "DATE", description: "The first day (default: 30 days in all)" },
    until: { type: "string", valueHint: "DATE", description: "The last day (default: today)" },
    key: { type: "string", valueHint: "NAME", description: "Only this key" },
    model: { type: "string", valueHint: "MODEL", description: "Only this model" },
    by: { type: "string", choices: GROUPS, description: "Add up the rows of each day, key or model" },
    json: { type: "boolean", description: "Print JSON" },
  },
  async run({ flags: { since = "", until = "", key = "", model = "", by, json }, connect }) {
    const query = new URLSearchParams({ since, until, key, model });
    const report = await (await connect()).json<UsageReport>("GET", `/usage?${query}`);
    const groups = by ? [by] : GROUPS;
    const rows = [...Map.groupBy(report.rows, (row) => JSON.stringify(groups.map((name) => row[name])))]
      .sort(([a], [b]) => a.localeCompare(b))
      .map(([labels, members]) => ({ labels: JSON.parse(labels) as string[], counts: sumUsage(members) }));
    if (json) {
      const named = (labels: string[]) =>
        Object.fromEntries(groups.map((name, index) => [name, labels[index]]));
      return printJson({
        ...report,
        rows: rows.map(({ labels, counts }) => ({ ...named(labels), ...counts })),
      });
    }
    if (rows.length === 0) return notice(`Nothing was used from ${report.since} to ${report.until}.`);

    const columns = Object.entries(COLUMNS).filter(
      ([, name]) => name !== "audio_seconds" || report.total[name] > 0,
    );
    const cells = (counts: UsageCounts): string[] =>
      columns.map(([, name]) => String(Math.round(counts[name])));
    const label = (text: string, index: number): string =>
      (text && groups[index] === "model" ? displayName(text) : text) || "-";
    printTable(
      [...groups.map((name) => name.toUpperCase()), ...columns.map(([title]) => title)],
      [
        ...rows.map(({ labels, counts }) => [...labels.map(label), ...cells(counts)]),
        [...groups.map((_, index) => (index === 0 ? "Total" : "")), ...cells(report.total)],
      ],
      ["CANCELLED", "FAILED", "CACHED"],
    );
  },
});
