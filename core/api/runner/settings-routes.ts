import * as v from "valibot";
import { BerthError, messageOf } from "../../../spec/errors.ts";
import { qualifyName } from "../../../spec/reference.ts";
import { bindInference } from "../../scheduler/inference.ts";
import type { SettingsEntry } from "../../scheduler/settings/model-settings.ts";
import { notesOnSettings } from "../../scheduler/settings/notes.ts";
import type { Services } from "../../services.ts";
import { lazyRoutes } from "../common/routes.ts";
import { type Route, type RouteContext, withBody } from "../http/route.ts";
import type { ConfigureBody } from "./configure-body.ts";
import { runnerRoute as route, runnerDialect } from "./dialect.ts";
import { requiredQuery } from "./engine-routes.ts";

async function configure({ url, params, services }: RouteContext, body: ConfigureBody): Promise<Response> {
  const { applyConfigureBody } = await import("./configure-body.ts");
  const { planner, settings, scheduler, config } = services;
  const stored = await planner.find(body.model);

  const saved =
    url.searchParams.get("reset") === "true" ? undefined : await settings.find(body.model, stored);
  const next = applyConfigureBody(saved?.settings ?? {}, body, url.searchParams.get("merge") === "true");
  if (body.speculative?.num_tokens && next.draft === undefined) {
    throw new BerthError(
      "invalid_request",
      "A number of speculative tokens needs a draft model. Name one too.",
    );
  }
  if (next.draft) next.draft.model = qualifyName(next.draft.model);
  await planner.check(stored, next);
  await settings.save(body.model, stored, next);

  for (const runner of scheduler.runners) {
    if (runner.plan.stored.id === stored?.id)
      scheduler.setKeepAlive(runner, next.keepAliveMs ?? config.keepAliveMs);
  }
  const notes = await notesOnSettings(
    next,
    stored && (() => planner.plan({ model: body.model, backend: params.backend })),
  );
  if (stored && url.searchParams.get("preload") !== "false") preload(services, body.model, params.backend);
  return Response.json({ notes }, { status: 202 });
}

function preload({ planner, scheduler, log }: Services, model: string, backend: string | undefined): void {
  bindInference(planner, scheduler, { signal: new AbortController().signal, cacheScope: "", backend })
    .load({ model })
    .catch((error: unknown) => log.logger.warn(`Could not preload ${model}: ${messageOf(error)}`));
}

async function listSettings({
  url,
  inference,
  services: { planner, settings },
}: RouteContext): Promise<Response> {
  const { settingsAsBody } = await import("./configure-body.ts");
  const name = url.searchParams.get("model");
  const found = name ? [await settings.find(name, await planner.find(name))] : await settings.list();
  const describe = async (entry: SettingsEntry) => {
    const profile = await inference.profile({ model: entry.name }).catch(() => undefined);
    const plan =
      (await planner.find(entry.name).catch(() => undefined)) && (() => planner.plan({ model: entry.name }));
    return {
      Backend: profile?.backend ?? entry.settings.backend ?? "",
      Model: entry.name,
      ModelID: profile?.stored.id ?? entry.id ?? "",
      Mode: entry.settings.mode ?? "completion",
      Config: settingsAsBody(entry.settings),
      Notes: await notesOnSettings(entry.settings, plan),
    };
  };
  return Response.json(await Promise.all(found.filter((entry) => entry !== undefined).map(describe)));
}

async function resetSettings({ url, services: { planner, settings } }: RouteContext): Promise<Response> {
  const name = requiredQuery(url, "model");
  await settings.save(name, await planner.find(name), {});
  return new Response(null, { status: 204 });
}

const AliasBody = v.object({
  name: v.pipe(
    v.string(),
    v.regex(/^[^*\s]*\*?$/, "may hold a * only at its end, and no spaces"),
    v.nonEmpty(),
  ),
  model: v.string(),
});

const setAlias = withBody(AliasBody, async ({ services: { aliases, store } }, { name, model }) => {
  await store.get(model);
  await aliases.set(name, qualifyName(model));
  return new Response(null, { status: 204 });
});

async function removeAlias({ url, services: { aliases, config } }: RouteContext): Promise<Response> {
  const name = requiredQuery(url, "name");
  if (await aliases.remove(name)) return new Response(null, { status: 204 });
  if (Object.hasOwn(config.aliases, name)) {
    throw new BerthError("conflict", `The alias "${name}" is set in config.yaml. Remove it there.`);
  }
  throw new BerthError("not_found", `There is no alias "${name}". "berth alias" lists them.`);
}

export const settingsRoutes: Route[] = [
  lazyRoutes(runnerDialect, "admin")(
    "POST",
    ["/engines/_configure", "/engines/:backend/_configure"],
    "Set a model's settings",
    async () => withBody((await import("./configure-body.ts")).configureSchema, configure),
    {
      query: {
        merge: "With true, keep those of Docker Model Runner's fields that the body leaves out",
        reset: "With true, start from no settings",
        preload: "With false, do not load the model",
      },
    },
  ),
  route("GET", "/engines/_configure", "admin", "List the models' settings", listSettings, {
    query: { model: "Only this model" },
  }),
  route("DELETE", "/engines/_configure", "admin", "Reset a model's settings", resetSettings, {
    query: { model: "The model" },
  }),
  route("GET", "/engines/aliases", "admin", "List the aliases", async ({ services }) =>
    Response.json(await services.aliases.all()),
  ),
  route("PUT", "/engines/aliases", "admin", "Set an alias", setAlias),
  route("DELETE", "/engines/aliases", "admin", "Remove an alias", removeAlias, {
    query: { name: "The alias" },
  }),
];
