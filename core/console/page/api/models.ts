import type { Capability } from "../../../../sdk/index.ts";
import { displayName } from "../../../../spec/reference.ts";
import type { RunningModel } from "../../../api/runner/engine-routes.ts";
import type { ApiModel } from "../../../api/runner/model-routes.ts";
import { type Resource, useResource } from "../state/hooks.ts";
import { useStore } from "../state/store.ts";
import { getJson, identity } from "./client.ts";

const RUNNING_POLL_MS = 2000;
const STORE_POLL_MS = 10_000;

/** One name of a stored model. */
export interface ListedModel extends ApiModel {
  /** For the API: the full tag, or the ID of a model that has none. */
  name: string;
  /** For people. */
  label: string;
}

export interface Profile {
  backend: string;
  reason: string;
  format: string;
  context_size: number;
  capabilities: Capability[];
  placement: RunningModel["placement"];
}

export function useIsAdmin(): boolean {
  const who = useStore(identity);
  return typeof who === "object" && who.scope === "admin";
}

/** Only an admin's page polls: an inference key may have a rate limit, and polling would use it up. */
function usePolled<Data>(path: string, pollMs: number): Resource<Data> {
  return useResource(path, useIsAdmin() ? pollMs : undefined);
}

export function useModels(): Resource<ListedModel[]> {
  const { data, error } = usePolled<ApiModel[]>("/models", STORE_POLL_MS);
  const models = data?.flatMap((model) =>
    (model.tags ?? [model.id]).map((name) => ({ ...model, name, label: displayName(name) })),
  );
  return { data: models?.sort((a, b) => a.label.localeCompare(b.label)), error };
}

export function useRunningModels(): RunningModel[] {
  return usePolled<RunningModel[]>("/engines/ps", RUNNING_POLL_MS).data ?? [];
}

export function forModel(path: string, name: string): string {
  return `${path}?${new URLSearchParams({ model: name })}`;
}

export function useProfile(name: string | undefined): Resource<Profile> {
  return useResource(name && forModel("/engines/profile", name));
}

/** The name of the first model that can chat, or else of the first of all. */
export async function firstChatModel(models: readonly ListedModel[]): Promise<string> {
  for (const { name } of models) {
    const profile = await getJson<Profile>(forModel("/engines/profile", name)).catch(() => undefined);
    if (profile?.capabilities.includes("generate")) return name;
  }
  return models[0]?.name ?? "";
}
