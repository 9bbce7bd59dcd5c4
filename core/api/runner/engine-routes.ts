import * as v from "valibot";
import type { Progress } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { formatDuration } from "../../../spec/units.ts";
import type { Protection } from "../../backends/types.ts";
import { homePaths } from "../../config/home.ts";
import type { Placement } from "../../scheduler/placement.ts";
import { clearPromptCache, listPromptCache, removeScopePrompts } from "../../scheduler/prompt-cache.ts";
import type { Runner } from "../../scheduler/runner.ts";
import { type Route, type RouteContext, withBody } from "../http/route.ts";
import { runnerRoute as route } from "./dialect.ts";

/** Go's zero time, which Docker Model Runner reports for a model that is in use. */
const NEVER = "0001-01-01T00:00:00Z";

export interface RunningModel {
  backend_name: string;
  model_name: string;
  mode: string;
  last_used: string;
  in_use?: true;
  loading?: true;
  /** It was told to unload, and will once its answers have ended. */
  unloading?: true;
  keep_alive: string;
  model_id: string;
  pid?: number;
  active_requests: number;
  context_size: number;
  slots: number;
  ram_bytes: number;
  vram_bytes: number;
  /** Missing from a daemon of the first release. */
  placement?: Placement;
  sandbox?: Protection;
  fallbacks?: string[];
  progress?: Progress;
}

function runningModel(runner: Runner): RunningModel {
  const model = runner.summary();
  const inUse = model.activeRequests > 0;
  const loading = model.state === "loading";
  return {
    backend_name: model.backend,
    model_name: model.name,
    mode: model.mode,
    last_used: inUse || loading ? NEVER : new Date(model.lastUsedAt).toISOString(),
    in_use: inUse || undefined,
    loading: loading || undefined,
    unloading: runner.retired || undefined,
    keep_alive: formatDuration(model.keepAliveMs),
    model_id: model.id,
    pid: model.pid,
    active_requests: model.activeRequests,
    context_size: model.contextSize,
    slots: model.slots,
    ram_bytes: model.ramBytes,
    vram_bytes: model.vramBytes,
    placement: model.placement,
    sandbox: model.sandbox,
    fallbacks: model.fallbacks,
    progress: model.progress,
  };
}

export function requiredQuery(url: URL, name: string): string {
  const value = url.searchParams.get(name);
  if (value) return value;
  throw new BerthError("invalid_request", `The query parameter "${name}" is required.`);
}

const unloadSchema = v.object({
  all: v.nullish(v.boolean()),
  backend: v.nullish(v.string()),
  models: v.nullish(v.array(v.string()), []),
});

const unload = withBody(
  unloadSchema,
  async ({ services: { planner, scheduler } }, { all, backend, models }) => {
    const ids = await Promise.all(models.map(async (name) => (await planner.find(name))?.id));
    const chosen = [...scheduler.runners].filter(({ plan, activity }) => {
      // The name also matches a model that has since been removed from the store.
      const isNamed = all || ids.includes(plan.stored.id) || models.includes(plan.name);
      return isNamed && activity !== "leaving" && (!backend || plan.backend.name === backend);
    });
    const busy = chosen.filter(({ leases }) => leases > 0).length;
    await scheduler.unload(chosen);
    return Response.json({ unloaded_runners: chosen.length - busy, ...(busy > 0 && { busy_runners: busy }) });
  },
);

async function clearCache({
  url,
  services: { config, planner, scheduler },
}: RouteContext): Promise<Response> {
  const name = url.searchParams.get("model");
  const modelId = name ? (await planner.get(name)).id : undefined;
  for (const runner of scheduler.runners) {
    if (!modelId || runner.plan.stored.id === modelId) await runner.clearCache();
  }
  return Response.json(await clearPromptCache(config.home, modelId));
}

/** `berth key rm` calls it, with the hash that was the key's cache scope. */
async function clearKeyCache({ params, services: { config, scheduler } }: RouteContext): Promise<Response> {
  const scope = params.hash ?? "";
  // A worker that has just died holds no prompts either.
  await Promise.allSettled([...scheduler.runners].map((runner) => runner.clearCache(scope)));
  await removeScopePrompts(homePaths(config.home).promptCache, scope);
  return new Response(null);
}

async function profile({ url, inference }: RouteContext): Promise<Response> {
  const {
    backend,
    reason,
    format,
    contextSize,
    slots,
    placement,
    capabilities,
    templateWarning,
    formatWarning,
  } = await inference.profile({
    model: requiredQuery(url, "model"),
    fresh: true,
  });
  return Response.json({
    backend,
    reason,
    format,
    context_size: contextSize,
    slots,
    placement,
    capabilities,
    template_warning: templateWarning ?? formatWarning,
  });
}

export const engineRoutes: Route[] = [
  route("GET", "/engines/ps", "inference", "List the loaded models", ({ services: { scheduler } }) =>
    Response.json([...scheduler.runners].filter(({ state }) => state !== "stopping").map(runningModel)),
  ),
  route(
    "GET",
    "/engines/memory",
    "inference",
    "Get the memory that loads are planned with",
    ({ services: { planner } }) =>
      Response.json({ ram_bytes: planner.capacity.ramBytes, vram_bytes: planner.capacity.vramBytes }),
  ),
  route("GET", "/engines/conversions", "admin", "List the models that are being converted", ({ services }) =>
    Response.json(
      [...services.planner.converted.progress].map(([id, progress]) => ({ model_id: id, ...progress })),
    ),
  ),
  route("GET", "/engines/profile", "inference", "Say how a model would run, with no load", profile, {
    query: { model: "The model" },
  }),
  route("POST", "/engines/unload", "admin", "Unload models", unload),
  route(
    "GET",
    "/engines/cache",
    "admin",
    "List the prompt cache by model",
    async ({ services: { config, store } }) =>
      Response.json(await listPromptCache(config.home, await store.list())),
  ),
  route("DELETE", "/engines/cache", "admin", "Clear the prompt cache", clearCache, {
    query: { model: "Only this model" },
  }),
  route("DELETE", "/engines/cache/keys/:hash", "admin", "Clear the prompts cached for a key", clearKeyCache),
];
