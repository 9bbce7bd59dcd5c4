import type { Capability } from "../../../sdk/index.ts";
import { hexOf } from "../../../spec/digest.ts";
import { displayName, tryParseReference } from "../../../spec/reference.ts";
import type { LoadedModel } from "../../scheduler/types.ts";
import { type CatalogEntry, listCatalog } from "../common/catalog.ts";
import type { RouteContext } from "../http/route.ts";

/** Those that Ollama has another word for. */
const CAPABILITY_NAMES: Readonly<Partial<Record<Capability, string>>> = {
  generate: "completion",
  reasoning: "thinking",
  infill: "insert",
  embed: "embedding",
  rerank: "reranking",
};

/** Ollama's expiry for a pinned model is as far off as a Go duration reaches. */
const FOREVER_MS = 2 ** 63 / 1e6;

export async function tags(context: RouteContext): Promise<Response> {
  const entries = (await listCatalog(context)).sort((a, b) => b.stored.storedAt - a.stored.storedAt);
  const models = entries.flatMap((entry) => {
    const { tags, id, size } = entry.stored;
    return (tags.length > 0 ? tags : [id]).map((tag) => ({ ...identify(tag, id), size, ...describe(entry) }));
  });
  return Response.json({ models });
}

export async function ps({ inference, services }: RouteContext): Promise<Response> {
  const running = inference.loaded().filter(({ state }) => state === "ready");
  const models = running.map(async (loaded) => {
    const stored = await services.store.find(loaded.id);
    const asked =
      tryParseReference(loaded.name) && stored?.tags.find((tag) => nameOf(tag) === nameOf(loaded.name));
    return {
      ...identify(asked ?? stored?.tags[0] ?? loaded.name, loaded.id),
      size: loaded.ramBytes + loaded.vramBytes,
      size_vram: loaded.vramBytes,
      details: stored ? describe({ stored }).details : {},
      expires_at: expiryOf(loaded).toISOString(),
      context_length: loaded.contextSize,
    };
  });
  return Response.json({ models: await Promise.all(models) });
}

function expiryOf({ keepAliveMs, activeRequests, lastUsedAt }: LoadedModel): Date {
  const idleFrom = activeRequests > 0 ? Date.now() : lastUsedAt;
  return new Date(idleFrom + (keepAliveMs < 0 ? FOREVER_MS : Math.min(keepAliveMs, FOREVER_MS)));
}

/** Short, but always with its tag: Ollama's clients look for `name:latest`. */
function nameOf(tag: string): string {
  const { tag: version, digest } = tryParseReference(tag) ?? {};
  return displayName(tag) + (version === "latest" && !digest ? ":latest" : "");
}

function identify(tag: string, id: string): object {
  return { name: nameOf(tag), model: nameOf(tag), digest: hexOf(id) };
}

/** What the list and the page of one model both say. */
export function describe({ stored, profile }: CatalogEntry) {
  const { format, architecture, parameters, quantization } = stored.summary;
  return {
    modified_at: new Date(stored.storedAt).toISOString(),
    details: {
      parent_model: "",
      format: profile?.format ?? format ?? "",
      family: architecture ?? "",
      families: architecture ? [architecture] : [],
      parameter_size: parameters ?? "",
      quantization_level: quantization ?? "",
      context_length: profile?.contextLength,
      embedding_length: profile?.embeddingLength,
    },
    capabilities: capabilityNames(profile?.capabilities ?? []),
  };
}

// A chat model can embed too, but clients take one that says so for an embedding model and hide it from chat.
function capabilityNames(capabilities: readonly Capability[]): string[] {
  const shown = capabilities.filter(
    (capability) => capability !== "embed" || !capabilities.includes("generate"),
  );
  return shown.map((capability) => CAPABILITY_NAMES[capability] ?? capability);
}
