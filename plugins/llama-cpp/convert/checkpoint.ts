import { join } from "node:path";
import * as v from "valibot";
import { BerthError, type Model } from "../../../sdk/index.ts";
import { type Checkpoint, readCheckpoint, readModelJson } from "../../shared/checkpoint.ts";
import { OuterConfig, TextConfig } from "./config.ts";
import type { Family } from "./families/family.ts";
import { FAMILIES } from "./families/index.ts";
import { FLOAT_TYPES, type GgufContents, type Metadata, type OutputTensor, product } from "./gguf-writer.ts";
import { poolingMetadata } from "./pooling.ts";
import { outputOf, readSourceTensors, type TensorRecipe } from "./tensor-data.ts";
import { layerOf, type NamedTensor, nameTensors } from "./tensor-names.ts";
import { tokenizerMetadata } from "./tokenizer/index.ts";
import { Unconvertible } from "./unconvertible.ts";

/** Like every vector, these are used in operations that llama.cpp has only for F32. */
const ALWAYS_F32 = /^(?:position_embd|token_types|ffn_gate_inp|ssm_conv1d|cls)/;
/** These have a dimension of length 1 in the checkpoint, and not in GGUF. */
const SQUEEZED = ["ssm_conv1d", "ffn_gate_inp_shexp"];

const ShardIndex = v.object({ weight_map: v.record(v.string(), v.string()) });

/** The GGUF file that a checkpoint becomes. Of the weights, this reads only the headers. */
export async function checkpointContents(model: Model): Promise<GgufContents> {
  const checkpoint = await readCheckpoint(model);
  const { family, config } = await readConfig(checkpoint);
  const own = family.metadata(config);
  const layers = config.num_hidden_layers;
  const named = nameTensors(family, await readSourceTensors(await shardsOf(checkpoint)), layers).filter(
    ({ part }) => checkpoint.task === "rerank" || !part.startsWith("cls"),
  );
  const embeddings = checkComplete(checkpoint, config, named);
  const size = (key: string): number => Number(own[key] ?? 0);
  const recipes = named.flatMap((tensor) => recipesOf(tensor, family, config, size));
  const tensors = [...(family.derived?.(config) ?? []), ...recipes.map(outputOf)];

  const draftLayers = layerOf(named.at(-1)?.name ?? "") + 1 - layers;
  const keys: Metadata = {
    ...own,
    ...(draftLayers > 0 && { block_count: layers + draftLayers, nextn_predict_layers: draftLayers }),
    ...(await poolingMetadata(checkpoint, named)),
  };
  const metadata: Metadata = {
    "general.architecture": family.architecture,
    "general.type": "model",
    "general.file_type": fileTypeOf(tensors),
    ...Object.fromEntries(
      Object.entries(keys).map(([key, value]) => [`${family.architecture}.${key}`, value]),
    ),
    "tokenizer.ggml.token_type_count": named.find(({ part }) => part === "token_types")?.shape[0],
    ...(await tokenizerMetadata(checkpoint, config, embeddings.shape[0] ?? 0)),
  };
  return { metadata, tensors };
}

async function readConfig({ model, folder }: Checkpoint): Promise<{ family: Family; config: TextConfig }> {
  const outer = v.parse(OuterConfig, await readModelJson(model, join(folder, "config.json"), OuterConfig));
  const types = [outer.model_type, outer.text_config?.model_type ?? outer.model_type];
  const family = FAMILIES.find(({ modelTypes }) => types.every((type) => modelTypes.includes(type)));
  if (!family) {
    const type =
      types.find((each) => !FAMILIES.some(({ modelTypes }) => modelTypes.includes(each))) ?? types[0];
    throw new Unconvertible(`its architecture, ${JSON.stringify(type)}, is not one that Berth converts`);
  }
  if (outer.quantization_config) {
    throw new Unconvertible(
      `it is already quantised, with ${outer.quantization_config.quant_method ?? "some method"}`,
    );
  }
  const parsed = v.safeParse(TextConfig, { ...family.defaults, ...outer, ...outer.text_config });
  if (parsed.success) return { family, config: parsed.output };
  const [issue] = parsed.issues;
  throw damaged(model, `"${v.getDotPath(issue)}" in its config.json is missing or wrong (${issue.message})`);
}

/** The files that transformers would load. A folder may also hold copies in other layouts. */
async function shardsOf({ model, folder }: Checkpoint): Promise<string[]> {
  const present = model.files.map(({ path }) => path);
  const whole = join(folder, "model.safetensors");
  if (present.includes(whole)) return [join(model.directory, whole)];
  const index = await readModelJson(model, join(folder, "model.safetensors.index.json"), ShardIndex);
  const shards = index
    ? [...new Set(Object.values(index.weight_map))].map((name) => join(folder, name))
    : present.filter((path) => /^[^/]*\.safetensors$/.test(path.replace(`${folder}/`, "")));
  const missing = shards.find((path) => !present.includes(path));
  if (missing) throw damaged(model, `its shard ${missing} is missing`);
  return shards.map((path) => join(model.directory, path));
}

/** Returns the table of token embeddings. */
function checkComplete({ model, task }: Checkpoint, config: TextConfig, named: NamedTensor[]): NamedTensor {
  const embeddings = named.find(({ part }) => part === "token_embd");
  if (embeddings?.shape[1] !== config.hidden_size)
    throw damaged(model, "its token embeddings are missing, or are not of the size that config.json gives");
  const layers = new Set(named.map(({ name }) => layerOf(name)));
  for (let layer = 0; layer < config.num_hidden_layers; layer++) {
    if (!layers.has(layer)) throw damaged(model, `the weights of its layer ${layer} are missing`);
  }
  if (layers.has(config.num_hidden_layers) && !named.some(({ part }) => part.startsWith("nextn.")))
    throw damaged(model, "it has more layers than its config.json says");
  if (
    task === "generate" &&
    config.tie_word_embeddings === false &&
    !named.some(({ part }) => part === "output")
  )
    throw damaged(model, "its lm_head is missing");
  return embeddings;
}

function recipesOf(
  tensor: NamedTensor,
  family: Family,
  config: TextConfig,
  size: (key: string) => number,
): TensorRecipe[] {
  const { name, part, sources } = tensor;
  const shape = SQUEEZED.includes(part) ? tensor.shape.filter((length) => length > 1) : tensor.shape;
  const widens = shape.length === 1 || ALWAYS_F32.test(part);
  const recipe = {
    name,
    shape,
    sources,
    widens,
    ...family.reorder?.(part, size),
    value: family.adjust?.(part, config),
  };
  if (part === "position_embd") {
    // llama.cpp counts positions from 0, and some models start further on in their table.
    const skipped = (shape[0] ?? 0) - size("context_length");
    return [{ ...recipe, shape: shape.with(0, size("context_length")), rows: (row) => row + skipped }];
  }
  if (part !== "ffn_gate_up_exps") return [recipe];
  // Each expert has its gate's rows and then its up projection's.
  const half = (shape[1] ?? 0) / 2;
  return ["gate", "up"].map((which, index) => ({
    ...recipe,
    name: name.replace("gate_up", which),
    shape: shape.with(1, half),
    rows: (row) => row + (Math.floor(row / half) + index) * half,
  }));
}

function fileTypeOf(tensors: readonly OutputTensor[]): number {
  const largest = tensors.reduce((a, b) => (product(b.shape) > product(a.shape) ? b : a));
  return FLOAT_TYPES[largest.type].fileType;
}

function damaged(model: Model, reason: string): BerthError {
  return new BerthError("invalid_model", `${model.name} is not a whole checkpoint: ${reason}.`);
}
