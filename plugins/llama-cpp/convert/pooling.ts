import { join } from "node:path";
import * as v from "valibot";
import { type Checkpoint, readModelJson } from "../../shared/checkpoint.ts";
import { POOLING_TYPES, type Pooling } from "../model/facts.ts";
import type { Metadata } from "./gguf-writer.ts";
import type { NamedTensor } from "./tensor-names.ts";
import { requireSetting, Unconvertible } from "./unconvertible.ts";

/** The steps of a sentence-transformers model. */
const Modules = v.array(v.object({ type: v.string(), path: v.string() }));
const PoolingConfig = v.looseObject({ pooling_mode: v.nullish(v.union([v.string(), v.array(v.string())])) });

/** By sentence-transformers' names, old and new. */
const MODES: ReadonlyMap<string, Pooling> = new Map([
  ["mean_tokens", "mean"],
  ["mean", "mean"],
  ["cls_token", "cls"],
  ["cls", "cls"],
  ["lasttoken", "last"],
]);

/** The key that says how a text's tokens become one vector or one score. A chat model has none. */
export async function poolingMetadata(
  checkpoint: Checkpoint,
  tensors: readonly NamedTensor[],
): Promise<Metadata> {
  if (checkpoint.task === "generate") return {};
  const pooling = checkpoint.task === "rerank" ? rankPooling(tensors) : await embeddingPooling(checkpoint);
  return { pooling_type: POOLING_TYPES.indexOf(pooling) };
}

function rankPooling(tensors: readonly NamedTensor[]): Pooling {
  const labels = tensors.find(({ name }) => name === "cls.output.weight")?.shape[0] ?? 0;
  if (labels !== 1) throw new Unconvertible(`it is a classifier with ${labels} labels, and a ranker has one`);
  return "rank";
}

async function embeddingPooling({ model, folder }: Checkpoint): Promise<Pooling> {
  const modules = (await readModelJson(model, join(folder, "modules.json"), Modules)) ?? [];
  const foreign = modules.find(({ type }) => !/\.(?:Transformer|Pooling|Normalize)$/.test(type));
  if (foreign) throw new Unconvertible(`llama.cpp has no place for its module ${foreign.type}`);
  const path = modules.find(({ type }) => type.endsWith(".Pooling"))?.path;
  // sentence-transformers takes the mean for a model that does not say.
  if (path === undefined) return "mean";
  const config = await readModelJson(model, join(folder, path, "config.json"), PoolingConfig);
  if (!config) throw new Unconvertible(`${path}/config.json, which says how it pools, is missing`);
  const switchedOn = Object.keys(config)
    .filter((key) => key.startsWith("pooling_mode_") && config[key] === true)
    .map((key) => key.replace("pooling_mode_", ""));
  const modes = [config.pooling_mode ?? switchedOn].flat().join("+");
  const pooling = MODES.get(modes);
  requireSetting(pooling !== undefined, "pooling mode", modes);
  return pooling as Pooling;
}
