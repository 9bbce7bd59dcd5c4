import { didYouMeanModel } from "../../spec/nearest-model.ts";
import { ollamaName } from "../../spec/ollama.ts";
import { canonicalTag, qualifyName, remoteName } from "../../spec/reference.ts";
import type { ConfigureBody } from "../api/runner/configure-body.ts";
import type { ApiModel } from "../api/runner/model-routes.ts";
import { type Client, modelPath } from "./client.ts";

/** The route of exactly this model, whatever the daemon's default registry is. */
export function exactPath(name: string): string {
  return modelPath(qualifyName(name));
}

export function getModel(client: Client, name: string, { remote = false } = {}): Promise<ApiModel> {
  return client.json("GET", remote ? `${modelPath(remoteName(name))}?remote=true` : exactPath(name));
}

export async function tagModel(client: Client, source: string, target: string): Promise<void> {
  const name = canonicalTag(target);
  const colon = name.lastIndexOf(":");
  const query = new URLSearchParams({ repo: name.slice(0, colon), tag: name.slice(colon + 1) });
  await client.json("POST", `${exactPath(source)}/tag?${query}`);
}

/** ` Did you mean "x"?` if a stored model has a name like this one, else nothing. */
export async function nearestModelHint(client: Client, name: string): Promise<string> {
  return didYouMeanModel(name, await storedTags(client));
}

/** The name as given, unless the only stored model by it is from Ollama's library. */
export async function storedName(client: Client, name: string): Promise<string> {
  const other = ollamaName(name);
  if (other === undefined) return name;
  const tags = await storedTags(client);
  return tags.includes(other) && !tags.includes(qualifyName(name)) ? other : name;
}

async function storedTags(client: Client): Promise<string[]> {
  return (await client.json<ApiModel[]>("GET", "/models?brief=true")).flatMap(({ tags }) => tags ?? []);
}

/** Changes a model's settings, and gives the daemon's notes on those that will not have their full effect. */
export async function configureModel(client: Client, json: ConfigureBody, query: string): Promise<string[]> {
  const text = await (await client.send("POST", `/engines/_configure?${query}`, { json })).text();
  // An older daemon answers with no body.
  return text === "" ? [] : JSON.parse(text).notes;
}
