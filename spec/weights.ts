import { baseName, type FileRole } from "./paths.ts";
import { compareQuantizations, quantizationOf } from "./quantization.ts";

/** One set of weights: a file, or all the shards of one. */
export interface Variant {
  /** The path without its shard number and extension. */
  stem: string;
  quantization?: string;
  paths: string[];
}

export const SHARD = /-(\d{5})-of-(\d{5})(?=\.\w+$)/;

/** The heads for speculative decoding that llama.cpp looks for beside a model. */
const DRAFT_KINDS = "(?:mtp|eagle-?3|dflash|dspark)";
const DRAFT_HEAD = new RegExp(`(?:^|/)${DRAFT_KINDS}(?:[-_.][^/]*|/[^/]*)$`, "i");
const DRAFT_WORD = new RegExp(`(?:^|[-_./])${DRAFT_KINDS}(?:$|[-_./])`, "i");
const TRAINING_STATE = /^(?:training_args|optimizer|scheduler|scaler|rng_state)[^.]*\.(?:bin|pth?)$/i;
const ADAPTER_WORD = /(?:^|[-_.])(?:lora|adapter)[-_.]/i;

export function isProjector(path: string): boolean {
  return /mmproj[^/]*\.gguf$/i.test(path);
}

/** A multi-token prediction head in a file of its own, which the built-in engine uses with the model beside it. */
export function isMtpHead(path: string): boolean {
  return /\.gguf$/i.test(path) && DRAFT_HEAD.test(path) && /(?:^|\/)mtp[-_./]/i.test(path);
}

/** Whether a name speaks of a draft head. So does that of a whole model with one built in. */
export function mentionsDraft(name: string): boolean {
  return DRAFT_WORD.test(name);
}

/** A projector, a draft head or an importance matrix: a GGUF file that is of no use alone. */
export function isHelper(path: string): boolean {
  if (!/\.gguf$/i.test(path)) return false;
  // Weights that were quantised with such a matrix often say so too.
  const isMatrix = /imatrix/i.test(baseName(path)) && quantizationOf(path) === undefined;
  return isMatrix || isProjector(path) || DRAFT_HEAD.test(path);
}

/** How far a name is from a model's: 0 for plain weights. */
function doubtOf(path: string): number {
  if (TRAINING_STATE.test(baseName(path))) return 4;
  if (isHelper(path)) return 3;
  if (/\.gguf$/i.test(path)) return mentionsDraft(path) ? 1 : 0;
  return /\.(?:bin|pth?|pkl|ckpt|h5|msgpack|onnx)$/i.test(path) ? 2 : 0;
}

/** Of the files that are offered as weights, those that look most like a model. */
export function likeliestWeights(paths: readonly string[]): string[] {
  const least = paths.reduce((lowest, path) => Math.min(lowest, doubtOf(path)), Number.POSITIVE_INFINITY);
  return paths.filter((path) => doubtOf(path) === least);
}

/** Takes the role of weights from the files that only come with them. */
export function withHelpersAside<File extends { path: string; role: FileRole }>(
  files: readonly File[],
): File[] {
  const kept = new Set(
    likeliestWeights(files.filter(({ role }) => role === "weights").map(({ path }) => path)),
  );
  return files.map((file) =>
    file.role !== "weights" || kept.has(file.path) ? file : { ...file, role: "other" },
  );
}

/** For files that have only their names to go by: several GGUF files may be quantisations and adapters. */
export function withOneVariant<File extends { path: string; role: FileRole }>(
  files: readonly File[],
): File[] {
  const ggufs = files.filter(({ role, path }) => role === "weights" && /\.gguf$/i.test(path));
  const models = ggufs.map(({ path }) => path).filter((path) => !ADAPTER_WORD.test(baseName(path)));
  const chosen = preferredVariant(variantsOf(models));
  if (!chosen) return [...files];
  return files.map((file) => {
    if (file.role !== "weights" || chosen.paths.includes(file.path)) return file;
    return { ...file, role: ggufs.includes(file) && !models.includes(file.path) ? "adapter" : "other" };
  });
}

export function variantsOf(paths: readonly string[]): Variant[] {
  const groups = Map.groupBy(paths, (path) => path.replace(SHARD, "-of-$2"));
  return [...groups.values()].map((group) => {
    const stem = (group[0] ?? "").replace(SHARD, "").replace(/\.\w+$/, "");
    return { stem, quantization: quantizationOf(stem), paths: group };
  });
}

export function preferredVariant(variants: readonly Variant[]): Variant | undefined {
  return variants.toSorted(
    (a, b) => compareQuantizations(a.quantization, b.quantization) || a.stem.length - b.stem.length,
  )[0];
}
