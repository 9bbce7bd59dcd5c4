import type { ByteReader } from "./byte-reader.ts";
import { PIPELINE_INDEX } from "./dduf.ts";
import { BerthError } from "./errors.ts";
import { isSpeechGguf } from "./gguf/speech.ts";
import { MAX_CONFIG_BYTES, parseJsonDocument } from "./manifest.ts";
import type { FileRole } from "./paths.ts";
import { readSafetensorsHeader } from "./safetensors.ts";

export const UNKNOWN_FORMAT = "unknown";

/** One of a model's files. It has no `open` while its bytes are out of reach, in an archive or a registry. */
export interface FileView {
  path: string;
  role: FileRole;
  open?<T>(use: (reader: ByteReader) => Promise<T>): Promise<T>;
}

interface FormatEvidence {
  /** The config's `format`. */
  declared?: string;
  mediaTypes?: readonly string[];
  files: readonly FileView[];
}

const WEIGHT_FORMATS = [
  { name: "gguf", mediaType: /\.gguf(\.v3)?$|\.ollama\.image\.model$/, magic: /^GGUF/ },
  { name: "safetensors", mediaType: /\.safetensors$/, magic: /^.{4}\0{4}\{/s },
  { name: "dduf", mediaType: /\.dduf$/, magic: /^PK\cC\cD/ },
  // whisper.cpp's own. Other old ggml files start alike, but not with the size of Whisper's vocabulary.
  { name: "whisper-bin", mediaType: undefined, magic: /^lmgg[\x98-\x9a]\xca\0\0/ },
] as const;

/** Formats that are a kind of another. Other runners know only the other, so that is what an artifact records. */
const CONTAINERS: Readonly<Record<string, string>> = {
  mlx: "safetensors",
  "whisper-safetensors": "safetensors",
  "speech-gguf": "gguf",
};

export function containerOf(format: string): string {
  return Object.hasOwn(CONTAINERS, format) ? (CONTAINERS[format] as string) : format;
}

/**
 * Names a model's format: by its config, else its layer types, else its file names, else its first bytes.
 * Weights that only their own kind of engine runs have a format of their own, such as `mlx` or `speech-gguf`.
 */
export async function inferFormat(evidence: FormatEvidence): Promise<string> {
  const { files } = evidence;
  const declared = evidence.declared?.trim().toLowerCase();
  const isPipeline = files.some(({ path }) => path === PIPELINE_INDEX);
  const format = declared || (await formatOfWeights(evidence));
  // `diffusers` is also the older name for a DDUF file.
  if (format === "diffusers" && !isPipeline && (await formatOfWeights(evidence)) === "dduf") return "dduf";
  if (format === "gguf" && (await firstWeights(files)?.open?.(isSpeechGguf))) return "speech-gguf";
  if (format !== "safetensors") return format ?? UNKNOWN_FORMAT;
  if (isPipeline) return "diffusers";
  const config = await readJsonFile(files, "config.json");
  if (config.model_type === "whisper") return "whisper-safetensors";
  return (await isMlx(config, files)) ? "mlx" : format;
}

async function formatOfWeights({ mediaTypes = [], files }: FormatEvidence): Promise<string | undefined> {
  const weights = files.filter(({ role }) => role === "weights");
  const named =
    WEIGHT_FORMATS.find(({ mediaType }) => mediaTypes.some((type) => mediaType?.test(type))) ??
    WEIGHT_FORMATS.find(({ name }) => weights.some(({ path }) => path.toLowerCase().endsWith(`.${name}`)));
  if (named) return named.name;
  for (const file of weights.length > 0 ? weights : files.filter(({ role }) => role === "other")) {
    const format = await file.open?.(sniffFormat);
    // PyTorch's pickles are ZIP archives too, so only a file with no other extension can be a DDUF.
    if (format && !(format === "dduf" && /\.[^/]*$/.test(file.path))) return format;
  }
  return undefined;
}

/** The weight format that a file's first bytes point to. */
export async function sniffFormat(reader: ByteReader): Promise<string | undefined> {
  const start = String.fromCharCode(...(await reader.read(0, Math.min(9, reader.size))));
  return WEIGHT_FORMATS.find(({ magic }) => magic.test(start))?.name;
}

function firstWeights(files: readonly FileView[]): FileView | undefined {
  return files.find(({ role }) => role === "weights");
}

async function isMlx(
  { quantization }: Record<string, unknown>,
  files: readonly FileView[],
): Promise<boolean> {
  if (typeof quantization === "object" && quantization !== null && "group_size" in quantization) return true;
  const header = await unlessInvalid(firstWeights(files)?.open?.(readSafetensorsHeader));
  return header?.metadata.format === "mlx";
}

/** One of the model's JSON files. It is empty if missing or broken, which is for the engine to report. */
export async function readJsonFile(
  files: readonly FileView[],
  path: string,
): Promise<Record<string, unknown>> {
  const json = await unlessInvalid(files.find((file) => file.path === path)?.open?.(readJson));
  return typeof json === "object" ? { ...json } : {};
}

export async function readJson(reader: ByteReader): Promise<unknown> {
  const bytes = await reader.read(0, Math.min(reader.size, MAX_CONFIG_BYTES + 1));
  return parseJsonDocument(bytes, `file ${reader.name}`, MAX_CONFIG_BYTES);
}

export async function unlessInvalid<T>(reading: Promise<T> | undefined): Promise<T | undefined> {
  try {
    return await reading;
  } catch (error) {
    if (BerthError.is(error, "invalid_model")) return undefined;
    throw error;
  }
}
