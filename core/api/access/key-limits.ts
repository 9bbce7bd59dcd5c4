import { BerthError } from "../../../spec/errors.ts";
import { canonicalPattern, matchesPattern } from "../../../spec/name-pattern.ts";
import { parseReference } from "../../../spec/reference.ts";
import { DAY_MS, dayOf, sumUsage, tokensSpent } from "../../observe/usage-rows.ts";
import type { Services } from "../../services.ts";
import type { StoredModel } from "../../store/types.ts";
import type { Caller } from "../http/route.ts";

interface Asker {
  caller: Caller;
  services: Services;
}

/** Tells whether the caller may use a model. It judges the model itself, so no other name for it gets round a list. */
export async function modelFilter({ caller, services }: Asker): Promise<(model: StoredModel) => boolean> {
  const { models } = caller;
  if (models === undefined) return () => true;
  const named = await Promise.all(
    models
      .filter((name) => !name.includes("*"))
      .map((name) => services.planner.find(name).catch(() => undefined)),
  );
  const patterns = models.flatMap((name) => (name.includes("*") && canonicalPattern(name)) || []);
  return ({ id, tags }) =>
    named.some((model) => model?.id === id) ||
    patterns.some((pattern) => tags.some((tag) => matchesPattern(pattern, parseReference(tag))));
}

export async function checkModelAllowed(asker: Asker, name: string): Promise<void> {
  const { keyName, models } = asker.caller;
  if (models === undefined) return;
  if ((await modelFilter(asker))(await asker.services.planner.get(name))) return;
  throw new BerthError(
    "forbidden",
    `The key "${keyName}" may not use ${name}. It may use: ${models.join(", ")}.`,
    {
      details: { field: "model" },
    },
  );
}

/** An answer is charged when it ends, so those under way as the quota runs out still finish. */
export async function checkQuota({ caller, services }: Asker, now = Date.now()): Promise<void> {
  const { keyName, tokensPerDay } = caller;
  if (tokensPerDay === undefined) return;
  const today = await services.usage.onDay(dayOf(now));
  const spent = tokensSpent(sumUsage(today.filter(({ key }) => key === keyName)));
  if (spent < tokensPerDay) return;
  const midnight = (Math.floor(now / DAY_MS) + 1) * DAY_MS;
  const resetsAt = `${dayOf(midnight)}T00:00:00Z`;
  throw new BerthError(
    "rate_limited",
    `The key "${keyName}" has used ${spent} of its ${tokensPerDay} tokens a day. The quota resets at ${resetsAt}.`,
    { details: { retryAfterSeconds: Math.ceil((midnight - now) / 1000), resetsAt } },
  );
}

export async function checkMayUnload({ caller, services }: Asker, name: string): Promise<void> {
  if (caller.scope === "admin") return;
  const { id } = await services.planner.get(name);
  if ([...services.scheduler.runners].some(({ plan, preloaded }) => preloaded && plan.stored.id === id))
    throw new BerthError("forbidden", `${name} is preloaded for everyone, so only an admin may unload it.`);
}
