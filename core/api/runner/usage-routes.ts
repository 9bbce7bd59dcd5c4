import { BerthError } from "../../../spec/errors.ts";
import { canonicalName } from "../../../spec/reference.ts";
import {
  DAY_MS,
  type DailyUsage,
  dayOf,
  sumUsage,
  tokensSpent,
  type UsageCounts,
} from "../../observe/usage-rows.ts";
import type { Services } from "../../services.ts";
import type { Caller, Route, RouteContext } from "../http/route.ts";
import { runnerRoute as route } from "./dialect.ts";

const DEFAULT_DAYS = 30;

export interface UsageReport {
  since: string;
  until: string;
  rows: DailyUsage[];
  total: UsageCounts;
}

export interface KeyReport {
  name: string;
  scope: string;
  rate_limit?: number;
  created: string;
  last_used?: string;
  expires?: string;
  models?: string[];
  tokens_per_day?: number;
  tokens_today: number;
}

/** An admin sees what everyone used, and any other caller only its own. */
export function isUsageVisible({ scope, keyName = "" }: Caller, row: { key: string }): boolean {
  return scope === "admin" || row.key === keyName;
}

function dayQuery(url: URL, name: string): string | undefined {
  const text = url.searchParams.get(name);
  if (!text) return undefined;
  const time = Date.parse(text);
  if (!Number.isNaN(time) && dayOf(time) === text) return text;
  throw new BerthError("invalid_request", `"${name}" must be a date such as 2026-01-31, not "${text}".`);
}

async function usage({ url, caller, services }: RouteContext): Promise<Response> {
  const until = dayQuery(url, "until") ?? dayOf(Date.now());
  const since = dayQuery(url, "since") ?? dayOf(Date.parse(until) - (DEFAULT_DAYS - 1) * DAY_MS);
  if (since > until)
    throw new BerthError("invalid_request", `"since" is after ${until}, where the report ends.`);
  const [key, model] = [url.searchParams.get("key"), url.searchParams.get("model")];
  const stored = model ? await services.planner.find(model) : undefined;
  // A model that has been removed still has its rows.
  const names = model && (stored ? [...stored.tags, stored.id] : [canonicalName(model)]);
  const rows = (await services.usage.between(since, until)).filter(
    (row) =>
      isUsageVisible(caller, row) && (!key || row.key === key) && (!names || names.includes(row.model)),
  );
  return Response.json({ since, until, rows, total: sumUsage(rows) } satisfies UsageReport);
}

export async function keyReports({ keys, usage }: Pick<Services, "keys" | "usage">): Promise<KeyReport[]> {
  const [lastUses, today] = await Promise.all([usage.lastUses(), usage.onDay(dayOf(Date.now()))]);
  return (await keys.list()).map(
    (key): KeyReport => ({
      name: key.name,
      scope: key.scope,
      rate_limit: key.requestsPerMinute,
      created: key.createdAt,
      last_used: lastUses.get(key.hash),
      expires: key.expiresAt,
      models: key.models,
      tokens_per_day: key.tokensPerDay,
      tokens_today: tokensSpent(sumUsage(today.filter((row) => row.key === key.name))),
    }),
  );
}

export const usageRoutes: Route[] = [
  route("GET", "/usage", "inference", "Count requests and tokens by day, key and model", usage, {
    query: {
      since: "The first day, in UTC; by default the report covers 30 days",
      until: "The last day; by default today",
      key: "Only this key",
      model: "Only this model",
    },
  }),
  route("GET", "/keys", "admin", "List the API keys, with their limits and last use", async ({ services }) =>
    Response.json(await keyReports(services)),
  ),
];
