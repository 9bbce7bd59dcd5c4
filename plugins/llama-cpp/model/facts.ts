import { join } from "node:path";
import { BerthError, type GgufHeader, type Model, readGguf } from "../../../sdk/index.ts";
import { RELEASE } from "../native/release.ts";

import type { Options } from "../options.ts";

/** What a model's GGUF headers say. */
export interface ModelFacts {
  model: Model;
  /** The first shard, from which llama.cpp finds the others. */
  path: string;
  architecture: string;
  metadata: GgufHeader["metadata"];
  tensors: GgufHeader["tensors"];
  tensorNames: ReadonlySet<string>;
  vocabularySize: number;

  /** A value under the architecture's own prefix, such as `block_count`; for an array, that of one layer. */
  number(key: string, layer?: number): number | undefined;
}

/** In the order of their numbers in a GGUF file. */
export const POOLING_TYPES = ["none", "mean", "cls", "last", "rank"] as const;
export type Pooling = (typeof POOLING_TYPES)[number];

/** llama.cpp's own limit is 512. */
const MAX_LAYERS = 4096;

const known = new Map<string, ModelFacts>();

/** Fails with `invalid_model` for a damaged file, and for one that no llama.cpp could run. */
export async function readFacts(model: Model): Promise<ModelFacts> {
  // One worker is asked to describe, estimate and load the same model in turn.
  const key = JSON.stringify(model);
  const facts = known.get(key) ?? (await read(model));
  known.set(key, facts);
  return facts;
}

async function read(model: Model): Promise<ModelFacts> {
  const paths = pathsOf(model, "weights");
  const headers = await Promise.all(paths.map((path) => readGguf(path)));
  const [path] = paths;
  const [header] = headers;
  if (path === undefined || header === undefined) throw incompatible(model, "it has no GGUF file");
  const { metadata, arrayLengths } = header;
  const architecture = String(metadata["general.architecture"] ?? "");
  const tensors = headers.flatMap((shard) => shard.tensors);
  const facts: ModelFacts = {
    model,
    path,
    architecture,
    metadata,
    tensors,
    tensorNames: new Set(tensors.map((tensor) => tensor.name)),
    vocabularySize: arrayLengths["tokenizer.ggml.tokens"] ?? 0,

    number(key, layer = 0) {
      const entry = metadata[`${architecture}.${key}`];
      const value = Array.isArray(entry) ? entry[layer] : entry;
      return typeof value === "number" || typeof value === "boolean" ? Number(value) : undefined;
    },
  };

  if (architecture === "clip" || metadata["general.type"] === "adapter") {
    throw incompatible(model, "it is a projector or an adapter, which needs a base model");
  }
  const foreign = tensors.find((tensor) => /^\d+$/.test(tensor.type));
  if (foreign) throw incompatible(model, `the tensor type ${foreign.type} is unknown to it`);
  const shards = Number(metadata["split.count"] || 1);
  if (paths.length < shards)
    throw incompatible(model, `only ${paths.length} of its ${shards} parts are here`);
  if (facts.vocabularySize === 0) throw incompatible(model, "it has no vocabulary");
  const layers = facts.number("block_count") ?? 0;
  if (!(layers >= 1 && layers <= MAX_LAYERS)) throw incompatible(model, `it claims ${layers} layers`);
  if (
    architecture === "bert" &&
    facts.tensorNames.has("cls.output.weight") &&
    !facts.tensorNames.has("cls.weight")
  ) {
    throw new BerthError(
      "invalid_model",
      `${model.name} is a ranker that lost its pooler when it was converted to GGUF, so its scores would be noise. ` +
        "Run the checkpoint that it was made from instead, as hf.co/ORG/NAME: Berth converts that whole.",
    );
  }
  return facts;
}

export function pathsOf(model: Model, role: "weights" | "adapter" | "template"): string[] {
  return model.files.filter((file) => file.role === role).map((file) => join(model.directory, file.path));
}

export function incompatible(model: Model, reason: string): BerthError {
  const advice =
    "Try another GGUF of this model, from hf.co or ai/, since some files from Ollama load only there. If the model is " +
    `newer than that release, install a recent llama-server and run "berth configure ${model.name} --backend llama-server".`;
  return new BerthError(
    "invalid_model",
    `${model.name} is incompatible with llama.cpp ${RELEASE.name}: ${reason}. ${advice}`,
  );
}

export function textOf(facts: ModelFacts, key: string): string | undefined {
  const value = facts.metadata[key];
  return typeof value === "string" && value !== "" ? value : undefined;
}

export function isEncoder(facts: ModelFacts): boolean {
  return facts.number("attention.causal") === 0 || /bert|t5encoder|embed/.test(facts.architecture);
}

/** A chat model has no pooling of its own, and then its last token stands for the text. */
export function poolingOf(facts: ModelFacts, options: Partial<Options>): Pooling {
  const declared = POOLING_TYPES[facts.number("pooling_type") ?? 0] ?? "none";
  if (options.pooling) return options.pooling;
  if (declared !== "none") return declared;
  if (facts.tensorNames.has("cls.weight") || facts.tensorNames.has("cls.output.weight")) return "rank";
  return isEncoder(facts) ? "mean" : "none";
}

export function generates(facts: ModelFacts): boolean {
  return !isEncoder(facts) && !facts.number("pooling_type") && !facts.tensorNames.has("cls.output.weight");
}
