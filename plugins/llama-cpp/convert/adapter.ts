import { join } from "node:path";
import * as v from "valibot";
import { BerthError, type Model, readGguf } from "../../../sdk/index.ts";
import { readModelJson } from "../../shared/checkpoint.ts";
import type { ModelFacts } from "../model/facts.ts";
import { FAMILIES } from "./families/index.ts";
import { float, type GgufContents, writeGguf } from "./gguf-writer.ts";
import { outputOf, readSourceTensors, type SourceTensor } from "./tensor-data.ts";
import { layerOf, nameTensors } from "./tensor-names.ts";
import { requireSetting, Unconvertible } from "./unconvertible.ts";

const PeftConfig = v.object({
  peft_type: v.string(),
  base_model_name_or_path: v.nullish(v.string()),
  lora_alpha: v.nullish(v.number(), 8),
  alpha_pattern: v.nullish(v.record(v.string(), v.number()), {}),
  use_rslora: v.nullish(v.boolean()),
  use_dora: v.nullish(v.boolean()),
  alora_invocation_tokens: v.nullish(v.unknown()),
  layer_replication: v.nullish(v.unknown()),
  target_modules: v.nullish(v.union([v.string(), v.array(v.string())])),
  exclude_modules: v.nullish(v.unknown()),
  layers_to_transform: v.nullish(v.unknown()),
});
type PeftConfig = v.InferOutput<typeof PeftConfig>;

/** One of a LoRA's two matrices for a tensor of the base, with its shape in ggml's order. */
interface Factor {
  name: string;
  shape: readonly number[];
}

/** Refuses an adapter that was not made for `base`. A PEFT folder is then written as a GGUF file in `directory`. */
export async function addAdapter(
  directory: string,
  adapter: Model,
  base: ModelFacts,
  signal: AbortSignal,
): Promise<void> {
  const config = await readModelJson(adapter, "adapter_config.json", PeftConfig);
  if (!config) return checkGgufAdapters(adapter, base);
  const contents = await peftContents(adapter, config, base);
  const factors = contents.tensors.map(({ name, shape }) => ({ name, shape: shape.toReversed() }));
  const misfit =
    misfitOf(factors, base) ?? (coversEveryLayer(config) ? lackedLayer(factors, base) : undefined);
  if (misfit) throw forAnotherBase(adapter, base, misfit, config.base_model_name_or_path);
  await writeGguf(join(directory, "adapter.gguf"), contents, { signal, onProgress: () => undefined });
}

async function checkGgufAdapters(adapter: Model, base: ModelFacts): Promise<void> {
  const files = adapter.files.filter(({ path }) => /\.gguf$/i.test(path));
  const headers = await Promise.all(files.map(({ path }) => readGguf(join(adapter.directory, path))));
  if (headers.length === 0 || headers.some(({ metadata }) => metadata["adapter.type"] !== "lora")) {
    throw new BerthError(
      "invalid_model",
      `${adapter.name} is not a LoRA adapter. Give a GGUF adapter, or a PEFT folder with its adapter_config.json.`,
    );
  }
  for (const { metadata, tensors } of headers) {
    const architecture = metadata["general.architecture"];
    const misfit =
      architecture === base.architecture
        ? misfitOf(tensors, base)
        : `it is for the architecture ${architecture}, not ${base.architecture}`;
    if (misfit) throw forAnotherBase(adapter, base, misfit);
  }
}

async function peftContents(adapter: Model, config: PeftConfig, base: ModelFacts): Promise<GgufContents> {
  requireSetting(config.peft_type === "LORA", "peft_type", config.peft_type);
  for (const setting of ["use_dora", "alora_invocation_tokens", "layer_replication"] as const)
    requireSetting(!config[setting], setting, config[setting]);
  const family = FAMILIES.find(({ architecture }) => architecture === base.architecture);
  if (!family)
    throw new Unconvertible(`its base's architecture, ${base.architecture}, is not one that Berth converts`);
  if (!adapter.files.some(({ path }) => path === "adapter_model.safetensors"))
    throw new Unconvertible("it has no adapter_model.safetensors");

  const all = await readSourceTensors([join(adapter.directory, "adapter_model.safetensors")]);
  // PEFT saves an unchanged copy of an embedding table or an output layer beside its factors.
  const whole = all.find(({ name }) => !/\.(?:lora_[AB]|base_layer)\.weight$/.test(name));
  if (whole) throw new Unconvertible(`llama.cpp cannot apply its tensor ${whole.name.slice(0, 200)}`);
  const factorsOf = (side: "A" | "B"): SourceTensor[] =>
    all
      .filter(({ name }) => name.endsWith(`.lora_${side}.weight`))
      .map((tensor) => ({ ...tensor, name: tensor.name.replace(`.lora_${side}.`, ".") }));
  const size = (key: string): number => base.number(key) ?? 0;
  const layers = size("block_count") - size("nextn_predict_layers");

  // A has the columns of the tensor that it adapts, and B has its rows.
  const a = nameTensors(family, factorsOf("A"), layers).map((tensor) => ({
    ...tensor,
    name: `${tensor.name}.lora_a`,
    columns: family.reorder?.(tensor.part, size)?.columns,
  }));
  const b = nameTensors(family, factorsOf("B"), layers).map((tensor) => {
    const gain = gainOf(config, tensor.sources[0]?.name ?? "", tensor.shape.at(-1) ?? 1);
    const value = gain === 1 ? undefined : (number: number) => number * gain;
    return {
      ...tensor,
      name: `${tensor.name}.lora_b`,
      rows: family.reorder?.(tensor.part, size)?.rows,
      value,
    };
  });
  const metadata = {
    "general.architecture": base.architecture,
    "general.type": "adapter",
    "adapter.type": "lora",
    "adapter.lora.alpha": float(config.lora_alpha),
  };
  return { metadata, tensors: [...a, ...b].map(outputOf) };
}

/** llama.cpp scales every product by one alpha over its rank. This is what PEFT's own scale is on top of that. */
function gainOf(config: PeftConfig, tensorName: string, rank: number): number {
  const module = tensorName.replace(/^base_model\.model\.|\.weight$/g, "");
  const own = Object.entries(config.alpha_pattern).find(([key]) =>
    new RegExp(`^(.*\\.)?(${key})$`).test(module),
  );
  return ((own?.[1] ?? config.lora_alpha) / config.lora_alpha) * (config.use_rslora ? Math.sqrt(rank) : 1);
}

function misfitOf(factors: readonly Factor[], base: ModelFacts): string | undefined {
  if (factors.length === 0) return "it has no tensors";
  const shapes = new Map([...base.tensors, ...factors].map(({ name, shape }) => [name, shape]));
  for (const { name } of factors) {
    const target = /^(.*)\.lora_[ab]$/.exec(name)?.[1];
    if (target === undefined) continue;
    const [wanted, a, b] = ["", ".lora_a", ".lora_b"].map((ending) => shapes.get(target + ending));
    if (!wanted) return `it adapts ${target}, which the model does not have`;
    if (!a || !b) return `one of its two matrices for ${target} is missing`;
    // The factors of the embedding table are stored the other way round.
    const found = target === "token_embd.weight" ? [b[1], a[1]] : [a[0], b[1]];
    if (found.some((length, axis) => length !== (wanted[axis] ?? 1)))
      return `its ${target} is ${found.join(" × ")}, and the model's is ${wanted.join(" × ")}`;
  }
  return undefined;
}

function coversEveryLayer({
  target_modules: targets,
  layers_to_transform,
  exclude_modules,
}: PeftConfig): boolean {
  const isPlainList = Array.isArray(targets) && !targets.some((target) => /\d+\./.test(target));
  return isPlainList && layers_to_transform == null && exclude_modules == null;
}

/** Tells a base that is as wide as the adapter's own, but deeper. */
function lackedLayer(factors: readonly Factor[], base: ModelFacts): string | undefined {
  const names = new Set(factors.map(({ name }) => name.replace(/\.lora_[ab]$/, "")));
  const inAnyLayer = (name: string): string => name.replace(/^blk\.\d+/, "");
  const adapted = new Set([...names].map(inAnyLayer));
  const layers = (base.number("block_count") ?? 0) - (base.number("nextn_predict_layers") ?? 0);
  const lacked = base.tensors.find(
    ({ name }) => layerOf(name) < layers && adapted.has(inAnyLayer(name)) && !names.has(name),
  );
  return lacked && `it has nothing for the model's layer ${layerOf(lacked.name)}`;
}

function forAnotherBase(
  adapter: Model,
  base: ModelFacts,
  misfit: string,
  trainedOn?: string | null,
): BerthError {
  const own = trainedOn ? `, ${trainedOn.slice(0, 200)}` : "";
  return new BerthError(
    "invalid_model",
    `The adapter ${adapter.name} does not fit ${base.model.name}: ${misfit}. Package it with the model that it was trained on${own}.`,
  );
}
