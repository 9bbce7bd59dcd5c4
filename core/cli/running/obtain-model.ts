import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Capability } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { displayName, parseId, qualifyName } from "../../../spec/reference.ts";
import type { Client } from "../../client/client.ts";
import { getModel, nearestModelHint } from "../../client/models.ts";
import type { Placement } from "../../scheduler/placement.ts";
import { notice, noticeWarning } from "../output.ts";
import { waitBar } from "./wait-bar.ts";

export interface ObtainedModel {
  name: string;
  capabilities: Capability[];
}

type Profile = Pick<ObtainedModel, "capabilities"> & { template_warning?: string; placement?: Placement };

/** Makes a name or a path into a model that the daemon can run, pulling it if need be. */
export async function obtainModel(
  client: Client,
  home: string,
  given: string,
  { pulls = true } = {},
): Promise<ObtainedModel> {
  const name = (await isPath(client, given))
    ? await (await import("../store/package-file.ts")).packageLocalModel(client, home, given)
    : given;
  const profile = async (model: string): Promise<ObtainedModel> => {
    const query = new URLSearchParams({ model });
    // A backend may have to convert the model before it can describe it.
    using _bar = waitBar(client, model);
    const { capabilities, template_warning, placement } = await client.json<Profile>(
      "GET",
      `/engines/profile?${query}`,
    );
    for (const warning of [template_warning, placement?.warning]) if (warning) noticeWarning(warning);
    return { name: model, capabilities };
  };

  // The name as written may be an alias, and in full it follows this shell's DEFAULT_REGISTRY.
  for (const spelling of [() => name, () => qualifyName(name)]) {
    try {
      return await profile(spelling());
    } catch (error) {
      if (!BerthError.is(error, "model_not_found") || parseId(name) !== undefined) throw error;
    }
  }
  if (!pulls) return profile(qualifyName(name));
  const hint = await nearestModelHint(client, name);
  notice(`${displayName(name)} is not here yet. Pulling it.${hint}`);
  try {
    await (await import("../transfer/transfer.ts")).pullModel(client, name, { runnableOnly: true });
  } catch (error) {
    if (!BerthError.is(error) || hint === "") throw error;
    throw new BerthError(error.code, error.message.replace(/\.?$/, `.${hint}`), { cause: error });
  }
  return profile(qualifyName(name));
}

async function isPath(client: Client, given: string): Promise<boolean> {
  if (/^(\.{0,2}\/|~|\.{1,2}$)/.test(given)) return true;
  if (/\.bin$/i.test(given) && existsSync(given)) return true;
  if (/\.(gguf|safetensors)$/i.test(given)) return existsSync(given) || !/[/:]/.test(given);
  if (!["config.json", "adapter_config.json"].some((name) => existsSync(join(given, name)))) return false;
  // A stored model wins over a folder of the same name.
  return given.endsWith("/") || (await getModel(client, given).catch(() => undefined)) === undefined;
}

export async function preload(client: Client, model: string, signal?: AbortSignal): Promise<void> {
  const call = { json: { model, messages: [] }, signal, headers: { "x-preload-only": "true" } };
  await client.send("POST", "/v1/chat/completions", call);
}
