import { readFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import * as v from "valibot";
import { BerthError, type Model, type ModelDescription } from "../../sdk/index.ts";
import { dataOnlyDirectory } from "./safe-files.ts";

/** The largest real tokenizer_config.json files have a few megabytes. */
const MAX_CONFIG_BYTES = 64 * 1024 ** 2;

// Architectures put lists or null where others have a number; such a field counts as absent.
const Size = v.fallback(v.optional(v.pipe(v.number(), v.minValue(1))), undefined);
const Shape = v.object({
  hidden_size: Size,
  n_embd: Size,
  num_hidden_layers: Size,
  n_layer: Size,
  num_attention_heads: Size,
  num_key_value_heads: Size,
  head_dim: Size,
  kv_lora_rank: Size,
  qk_rope_head_dim: Size,
  max_position_embeddings: Size,
  n_positions: Size,
  layer_types: v.fallback(v.optional(v.array(v.string())), undefined),
  sliding_window: Size,
  sliding_window_pattern: Size,
});
const Config = v.object({
  ...Shape.entries,
  model_type: v.optional(v.string(), ""),
  architectures: v.nullish(v.array(v.string()), []),
  text_config: v.nullish(Shape),
  vision_config: v.optional(v.unknown()),
  model_file: v.optional(v.unknown()),
});
const TokenizerConfig = v.object({
  chat_template: v.nullish(
    v.union([v.string(), v.array(v.object({ name: v.string(), template: v.string() }))]),
  ),
});
const AdapterConfig = v.object({ base_model_name_or_path: v.nullish(v.string()) });
const SentenceConfig = v.object({ max_seq_length: Size });

/** What the files of a model in Hugging Face's layout say. */
export interface Checkpoint {
  model: Model;
  /** Where its weights and config.json are, within the model. */
  folder: string;
  task: "generate" | "embed" | "rerank";
  modelType: string;
  vision: boolean;
  template?: string;
  /** A template file that the engine would not find by itself. */
  templatePath?: string;
  sizes: Pick<ModelDescription, "contextLength" | "embeddingLength">;
  weightBytes: number;
  attention: Attention;
}

export interface Attention {
  /** Numbers that one layer keeps for each token. */
  values: number;
  keyHeads: number;
  /** Layers that see the whole context, and those that see only the last `window` tokens. */
  fullLayers: number;
  slidingLayers: number;
  window: number;
}

/** Google's configs leave out what equals the default of their class in `transformers`. */
const GEMMA_3 = {
  ...{ num_attention_heads: 8, num_key_value_heads: 4, head_dim: 256 },
  ...{ max_position_embeddings: 131_072, sliding_window_pattern: 6 },
};
const DEFAULT_SHAPES: Readonly<Record<string, v.InferOutput<typeof Shape>>> = {
  gemma2: { sliding_window_pattern: 2 },
  gemma3: GEMMA_3,
  gemma3_text: GEMMA_3,
};

export async function readCheckpoint(model: Model): Promise<Checkpoint> {
  const weights = model.files.filter(({ role, path }) => role === "weights" && path.endsWith(".safetensors"));
  const has = (path: string): boolean => model.files.some((file) => file.path === path);
  const folder = has("config.json") ? "." : dirname(weights[0]?.path ?? ".");
  const config = await readModelJson(model, join(folder, "config.json"), Config);
  if (weights.length === 0) throw unusable(model, "it has no safetensors weights");
  if (!config && has(join(folder, "adapter_config.json"))) throw await bareAdapter(model, folder);
  if (!config)
    throw unusable(model, "it has no config.json. Package the whole folder with `berth package --dir`");
  if (config.model_file != null) {
    throw unusable(model, "its config.json names a `model_file`, and Berth never runs code from a model");
  }
  if (model.files.some(({ role }) => role === "adapter")) {
    throw unusable(model, "it has an adapter, which only the GGUF backends apply. Merge it into the weights");
  }
  const given = Object.entries(config.text_config ?? config).filter(([, value]) => value !== undefined);
  const shape: v.InferOutput<typeof Shape> = {
    ...DEFAULT_SHAPES[config.model_type],
    ...Object.fromEntries(given),
  };
  const sentences = await readModelJson(model, join(folder, "sentence_bert_config.json"), SentenceConfig);
  return {
    model,
    folder,
    task: taskOf(config.architectures[0] ?? "", has(join(folder, "modules.json"))),
    modelType: config.model_type,
    vision: config.vision_config != null,
    ...(await templateOf(model, folder)),
    sizes: {
      contextLength: sentences?.max_seq_length ?? shape.max_position_embeddings ?? shape.n_positions,
      embeddingLength: shape.hidden_size ?? shape.n_embd,
    },
    weightBytes: weights.reduce((sum, file) => sum + file.size, 0),
    attention: attentionOf(shape),
  };
}

async function bareAdapter(model: Model, folder: string): Promise<BerthError> {
  const config = await readModelJson(model, join(folder, "adapter_config.json"), AdapterConfig);
  const trainedOn = config?.base_model_name_or_path ?? "";
  const base = /^\w[\w.-]*\/[\w.-]+$/.test(trainedOn) ? `hf.co/${trainedOn}` : "BASE";
  const command = `berth package --from ${base} --adapter FOLDER NAME`;
  return unusable(model, `it is a LoRA adapter, which needs its base model. Join them with "${command}"`);
}

/** The folder to give an engine, which holds nothing that could run. `view` is a path that it may use. */
export async function checkpointDirectory({ model, folder }: Checkpoint, view: string): Promise<string> {
  return join(await dataOnlyDirectory(model, view), folder);
}

function taskOf(architecture: string, pooled: boolean): Checkpoint["task"] {
  if (architecture.endsWith("ForSequenceClassification")) return "rerank";
  const encoder = /(Model|ForMaskedLM)$/.test(architecture) && !/(LMHead|Chat|GLM)Model$/.test(architecture);
  return pooled || encoder ? "embed" : "generate";
}

function attentionOf(shape: v.InferOutput<typeof Shape>): Attention {
  const { layer_types: types, sliding_window: window = 0, sliding_window_pattern: period = 1 } = shape;
  const attending = types?.filter((type) => !/linear|mamba|conv/.test(type)).length;
  const layers = attending || (shape.num_hidden_layers ?? shape.n_layer ?? 0);
  const sliding =
    types?.filter((type) => type.includes("sliding")).length ?? layers - Math.floor(layers / period);
  const slidingLayers = window > 0 ? sliding : 0;
  const counts = { fullLayers: layers - slidingLayers, slidingLayers, window };
  if (shape.kv_lora_rank)
    return { ...counts, keyHeads: 1, values: shape.kv_lora_rank + (shape.qk_rope_head_dim ?? 0) };
  const heads = shape.num_attention_heads ?? 1;
  const keyHeads = shape.num_key_value_heads ?? heads;
  const headSize = shape.head_dim ?? (shape.hidden_size ?? shape.n_embd ?? 0) / heads;
  return { ...counts, keyHeads, values: Math.ceil(2 * keyHeads * headSize) };
}

async function templateOf(
  model: Model,
  folder: string,
): Promise<Pick<Checkpoint, "template" | "templatePath">> {
  const file =
    model.files.find(({ role }) => role === "template") ??
    model.files.find(({ path }) => path === join(folder, "chat_template.jinja"));
  if (file)
    return { template: await readText(model, file.path), templatePath: join(model.directory, file.path) };
  for (const name of ["tokenizer_config.json", "chat_template.json"]) {
    const found = (await readModelJson(model, join(folder, name), TokenizerConfig))?.chat_template;
    if (typeof found === "string") return { template: found };
    const named = found?.find(({ name }) => name === "tool_use") ?? found?.[0];
    if (named) return { template: named.template };
  }
  return {};
}

async function readText(model: Model, path: string): Promise<string | undefined> {
  const file = model.files.find((candidate) => candidate.path === path);
  if (file && file.size > MAX_CONFIG_BYTES)
    throw unusable(model, `${path} is over the limit of ${MAX_CONFIG_BYTES} bytes`);
  return file && readFile(join(model.directory, path), "utf8");
}

/** One of a model's JSON files, or undefined if it has no such file. */
export async function readModelJson<Schema extends v.GenericSchema>(
  model: Model,
  path: string,
  schema: Schema,
): Promise<v.InferOutput<Schema> | undefined> {
  const text = await readText(model, path);
  if (text === undefined) return undefined;
  // Python writes these two into configs, and JSON has neither.
  const strict = text.replace(/(?<=[:,[]\s{0,80})(-?Infinity|NaN)(?=\s*[,\]}])/g, "null");
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), schema), strict);
  if (parsed.success) return parsed.output;
  throw unusable(model, `its ${path} is damaged (${parsed.issues[0].message.slice(0, 200)})`);
}

function unusable(model: Model, reason: string): BerthError {
  return new BerthError("invalid_model", `Cannot run ${model.name}: ${reason}.`);
}
