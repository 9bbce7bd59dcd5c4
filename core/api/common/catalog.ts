import type { ModelProfile } from "../../scheduler/types.ts";
import type { StoredModel } from "../../store/types.ts";
import { checkModelAllowed, modelFilter } from "../access/key-limits.ts";
import type { RouteContext } from "../http/route.ts";
import { targetFor } from "./target.ts";

/** A first profile reads the model in a worker. Clients poll these lists, and give up on a slow one. */
const PROFILE_WAIT_MS = 3000;

export interface CatalogEntry {
  stored: StoredModel;
  /** Missing when no backend can serve the model, or when it is not known in time. */
  profile?: ModelProfile;
}

/** The models that the caller may use. */
export async function listCatalog(context: RouteContext): Promise<CatalogEntry[]> {
  const { services, inference } = context;
  const allowed = (await services.store.list()).filter(await modelFilter(context));
  const entries: CatalogEntry[] = allowed.map((stored) => ({ stored }));
  const profiles = entries.map(async (entry) => {
    entry.profile = await inference.profile({ model: entry.stored.id });
  });
  let timer: ReturnType<typeof setTimeout> | undefined;
  const deadline = new Promise((resolve) => {
    timer = setTimeout(resolve, PROFILE_WAIT_MS);
  });
  await Promise.race([Promise.allSettled(profiles), deadline]);
  clearTimeout(timer);
  return entries;
}

/** Finds a model by any name or alias, also one that no backend can serve, unless a context was asked for. */
export async function findInCatalog(context: RouteContext, name: string): Promise<CatalogEntry> {
  await checkModelAllowed(context, name);
  const target = targetFor(context, name);
  const profile = await context.inference.profile(target).catch((error: unknown) => {
    if (target.minContextSize !== undefined) throw error;
    return undefined;
  });
  return { stored: profile?.stored ?? (await context.services.planner.get(name)), profile };
}
