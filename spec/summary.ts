import type { ByteReader } from "./byte-reader.ts";
import { MAX_CONTEXT_SIZE, type ModelSummary, withoutEmpty } from "./config.ts";
import { PIPELINE_INDEX, readDdufEntries } from "./dduf.ts";
import { BerthError } from "./errors.ts";
import { containerOf, type FileView, readJsonFile } from "./format.ts";
import { elementCount, type GgufHeader, readGgufHeader } from "./gguf/header.ts";
import { FILE_TYPES } from "./gguf/types.ts";
import { readSafetensorsHeader } from "./safetensors.ts";

/** Longer arrays and strings stay out of the config, which every listing reads. */
const MAX_LISTED_ITEMS = 50;
const MAX_LISTED_CHARACTERS = 64 * 1024;

const CONTEXT_KEYS = [
  "max_position_embeddings",
  "n_ctx",
  "n_positions",
  "max_length",
  "max_sequence_length",
  "model_max_length",
];

/** What the headers say of a model. Every weight file is read, so a damaged one fails here. */
export async function summarizeWeights(format: string, files: readonly FileView[]): Promise<ModelSummary> {
  if (containerOf(format) === "gguf") return summarizeGguf(files);
  if (containerOf(format) === "safetensors") return summarizeSafetensors(files);
  if (format === "diffusers") return summarizePipeline(files);
  if (format !== "dduf") return {};
  const [summary] = await readEach(weightsOf(files), async (archive) =>
    summarizePipeline((await readDdufEntries(archive)).map(viewOfEntry)),
  );
  return summary ?? {};
}

async function summarizeGguf(files: readonly FileView[]): Promise<ModelSummary> {
  await readEach(
    files.filter(({ role }) => role === "projector" || role === "adapter"),
    readGgufHeader,
  );
  const shards = await readEach(weightsOf(files), readGgufHeader);
  const metadata = shards[0]?.metadata ?? {};
  checkShards(shards);
  const tensors = shards.flatMap((shard) => shard.tensors);
  const architecture = metadata["general.architecture"];
  const largest = tensors.toSorted((a, b) => b.byteSize - a.byteSize)[0];
  return withoutEmpty<ModelSummary>({
    quantization: FILE_TYPES[Number(metadata["general.file_type"])] ?? largest?.type,
    parameters: parameterCount(tensors),
    architecture: typeof architecture === "string" ? architecture : undefined,
    gguf: listedMetadata(metadata),
    context_size: asContextSize(metadata[`${architecture}.context_length`]),
  });
}

function checkShards(shards: readonly GgufHeader[]): void {
  const expected = Number(shards[0]?.metadata["split.count"]) || 1;
  const inOrder = shards.every(({ metadata }, index) => (metadata["split.no"] ?? 0) === index);
  if (shards.length === 0 || (shards.length === expected && inOrder)) return;
  throw new BerthError(
    "invalid_model",
    `The GGUF files are not the shards of one model: the first calls for ${expected}, in order, and there ` +
      `are ${shards.length}. Keep every shard in one folder, named as in model-00001-of-00002.gguf.`,
  );
}

function listedMetadata(metadata: GgufHeader["metadata"]): Record<string, string> {
  const entries = Object.entries(metadata)
    .filter(([, value]) => !Array.isArray(value) || value.length <= MAX_LISTED_ITEMS)
    .map(([key, value]) => [key, Array.isArray(value) ? value.join(", ") : String(value)] as const);
  return Object.fromEntries(entries.filter(([, text]) => text.length <= MAX_LISTED_CHARACTERS));
}

async function summarizeSafetensors(files: readonly FileView[]): Promise<ModelSummary> {
  const { metadata, ...totals } = await readTensorTotals(files);
  const folder = files.some(({ path }) => path === "config.json")
    ? ""
    : weightsOf(files)[0]?.path.replace(/[^/]*$/, "");
  const config = await readJsonFile(files, `${folder ?? ""}config.json`);
  // A model that also takes images keeps its language model's settings one level down.
  const settings: Record<string, unknown> = { ...Object(config.text_config), ...config };
  return withoutEmpty<ModelSummary>({
    ...totals,
    architecture: typeof config.model_type === "string" ? config.model_type : undefined,
    safetensors: metadata,
    context_size: CONTEXT_KEYS.map((key) => asContextSize(settings[key])).find(Boolean),
  });
}

async function summarizePipeline(files: readonly FileView[]): Promise<ModelSummary> {
  const { parameters, quantization } = await readTensorTotals(files);
  const { _class_name, _diffusers_version } = await readJsonFile(files, PIPELINE_INDEX);
  const pipeline = typeof _class_name === "string" ? _class_name : undefined;
  const version = typeof _diffusers_version === "string" ? _diffusers_version : undefined;
  const diffusers = withoutEmpty<Record<string, string>>({
    pipeline: pipeline ?? null,
    version: version ?? null,
  });
  return withoutEmpty<ModelSummary>({ quantization, parameters, architecture: pipeline, diffusers });
}

async function readTensorTotals(
  files: readonly FileView[],
): Promise<{ parameters?: string; quantization?: string; metadata?: Record<string, string> }> {
  const safetensors = weightsOf(files).filter(({ path }) => path.toLowerCase().endsWith(".safetensors"));
  const shards = await readEach(safetensors, readSafetensorsHeader);
  const tensors = shards.flatMap((shard) => shard.tensors);
  const types = [...new Set(tensors.map(({ dtype }) => dtype))];
  return {
    quantization: types.length > 1 ? "mixed" : types[0],
    parameters: parameterCount(tensors),
    metadata: shards[0] && listedMetadata({ ...shards[0].metadata, tensor_count: tensors.length }),
  };
}

function weightsOf(files: readonly FileView[]): FileView[] {
  return files.filter(({ role }) => role === "weights");
}

function viewOfEntry(entry: ByteReader): FileView {
  return { path: entry.name, role: "weights", open: (use) => use(entry) };
}

async function readEach<T>(
  files: readonly FileView[],
  read: (reader: ByteReader) => Promise<T>,
): Promise<T[]> {
  const results: T[] = [];
  for (const file of files) if (file.open) results.push(await file.open(read));
  return results;
}

function asContextSize(value: unknown): number | undefined {
  const size = Number.isInteger(value) ? Number(value) : 0;
  return size > 0 && size <= MAX_CONTEXT_SIZE ? size : undefined;
}

/** `134.52M`, `8.03B`. */
function parameterCount(tensors: readonly { shape: number[] }[]): string | undefined {
  const count = tensors.reduce((sum, { shape }) => sum + elementCount(shape), 0);
  if (!(count > 0)) return undefined;
  const power = Math.min(4, Math.floor(Math.log10(count) / 3));
  return power === 0 ? String(count) : `${(count / 1000 ** power).toFixed(2)}${"KMBT"[power - 1]}`;
}
