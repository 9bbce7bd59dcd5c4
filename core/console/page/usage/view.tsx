import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { displayName } from "../../../../spec/reference.ts";
import type { UsageReport } from "../../../api/runner/usage-routes.ts";
import { DAY_MS, type DailyUsage, dayOf, sumUsage, tokensSpent } from "../../../observe/usage-rows.ts";
import { Empty, Problem } from "../components/feedback.tsx";
import { SelectField } from "../components/forms.tsx";
import { PageHeader } from "../components/layout.tsx";
import { count, percent } from "../format.ts";
import { useResource } from "../state/hooks.ts";
import { colourOf, DailyChart, type Series } from "./chart.tsx";

const POLL_MS = 30_000;
const SPANS = ["7", "30", "90"] as const;
const GROUPS = { key: "Key", model: "Model" } as const;

type Group = keyof typeof GROUPS;

function labelOf(row: DailyUsage, group: Group): string {
  return group === "key" ? row.key || "(no key)" : row.model ? displayName(row.model) : "(refused)";
}

export function UsageView(): VNode {
  const [span, setSpan] = useState<(typeof SPANS)[number]>("30");
  const [group, setGroup] = useState<Group>("key");
  const since = dayOf(Date.now() - (Number(span) - 1) * DAY_MS);
  const { data, error } = useResource<UsageReport>(`/usage?since=${since}`, POLL_MS);
  const series = [...Map.groupBy(data?.rows ?? [], (row) => labelOf(row, group))]
    .map(([name, rows]): Series => ({ name, rows, total: sumUsage(rows) }))
    .sort((a, b) => tokensSpent(b.total) - tokensSpent(a.total));
  return (
    <>
      <PageHeader title="Usage">
        <div class="row loose">
          <SelectField
            label="By"
            choices={Object.entries(GROUPS) as [Group, string][]}
            value={group}
            onChange={(chosen) => setGroup(chosen)}
          />
          <SelectField
            label="Last"
            choices={SPANS.map((days) => [days, `${days} days`])}
            value={span}
            onChange={(chosen) => setSpan(chosen)}
          />
        </div>
      </PageHeader>
      <Problem text={error} />
      {data && series.length > 0 && <DailyChart report={data} series={series} />}
      {data && (
        <div class="card scroll-x">
          {series.length > 0 ? (
            <UsageTable title={GROUPS[group]} series={series} />
          ) : (
            <Empty title="Nothing was used in these days">
              Requests and tokens are counted here, and never their text.
            </Empty>
          )}
        </div>
      )}
    </>
  );
}

function UsageTable({ title, series }: { title: string; series: readonly Series[] }): VNode {
  return (
    <table class="list" aria-label="Usage">
      <thead>
        <tr>
          <th>{title}</th>
          <th class="right">Requests</th>
          <th class="wide-only right">Failed</th>
          <th class="wide-only right">Cancelled</th>
          <th class="right">Tokens in</th>
          <th class="right">Out</th>
          <th class="wide-only right">Unfinished</th>
          <th class="wide-only right">Cached</th>
        </tr>
      </thead>
      <tbody>
        {series.map(({ name, total }, index) => (
          <tr key={name}>
            <td class="name">
              <svg class="icon" viewBox="0 0 16 16" aria-hidden="true">
                <circle cx="6" cy="9" r="5" fill={colourOf(index)} />
              </svg>
              {name}
            </td>
            <td class="right">{count(total.requests)}</td>
            <td class="wide-only right">{count(total.failed)}</td>
            <td class="wide-only right">{count(total.cancelled)}</td>
            <td class="right">{count(total.prompt_tokens)}</td>
            <td class="right">{count(total.completion_tokens)}</td>
            <td class="wide-only right">{count(total.unfinished_tokens)}</td>
            <td class="wide-only right">
              {percent(total.prompt_tokens ? total.cached_tokens / total.prompt_tokens : undefined)}
            </td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}
