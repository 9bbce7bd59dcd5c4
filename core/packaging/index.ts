import { type ArtifactContents, type ArtifactFile, encodeArtifact } from "../../spec/artifact.ts";
import { MAX_CONTEXT_SIZE, type ModelSummary } from "../../spec/config.ts";
import { BerthError } from "../../spec/errors.ts";
import { containerOf, type FileView, inferFormat, UNKNOWN_FORMAT } from "../../spec/format.ts";
import { parseManifest } from "../../spec/manifest.ts";
import { OLLAMA_FILES } from "../../spec/ollama.ts";
import { canonicalTag } from "../../spec/reference.ts";
import { summarizeWeights } from "../../spec/summary.ts";
import { formatBytes } from "../../spec/units.ts";
import { viewOfFile } from "../store/blobs.ts";
import { parseParams } from "../store/bundle/defaults.ts";
import type { Hold, Store, StoredModel } from "../store/types.ts";
import { addBlob, type ReadOptions } from "./add-blob.ts";
import { inheritFrom, withContextSize } from "./derive.ts";
import { arrange, type PackageFile, type PlacedFile, storeFile } from "./files.ts";

export type { PackageFile };

export interface PackageRequest extends ReadOptions {
  /** With `from`, each replaces the file at its path, and a template or a projector replaces the old one. */
  files?: readonly PackageFile[];
  from?: StoredModel;
  /** Which files of `from` to take. Left out, all of them. */
  keeps?(file: PlacedFile): boolean;
  tag?: string;
  /** Left out, `from` keeps ModelPack if it has it, and the rest become Docker artifacts. */
  flavour?: ArtifactContents["flavour"];
  /** Left out, it is inferred. */
  format?: string;
  contextSize?: number;
  /** Left out, `SOURCE_DATE_EPOCH` or now. The same files and date give the same ID. */
  created?: Date;
}

/** Builds an artifact in the store and lists it. Headers are checked before any weights are copied. */
export async function packageModel(store: Store, request: PackageRequest): Promise<StoredModel> {
  const { from, contextSize } = request;
  const tag = request.tag === undefined ? undefined : canonicalTag(request.tag);
  const bundle = from && (await store.bundle(from));
  const original = from && (await store.readManifest(from.id));
  const source = original && parseManifest(original);
  const flavour = request.flavour ?? (source?.flavour === "cncf" ? "cncf" : "docker");
  if (contextSize !== undefined) checkContextSize(contextSize, flavour);
  await using hold = await store.hold(source?.layers.map(({ digest }) => digest));

  const keepsLayers = source?.flavour === flavour && !request.files?.length && !request.format;
  if (original && keepsLayers && contextSize === undefined) return await store.commit(original, tag);
  if (original && keepsLayers && contextSize !== undefined && bundle?.defaults.contextSize === undefined) {
    return await store.commit(await withContextSize(store, hold, original, contextSize), tag);
  }
  const inherited = bundle && (await inheritFrom(bundle, contextSize));
  const kept = inherited?.files.filter((file) => request.keeps?.(file) ?? true) ?? [];
  const manifest = await buildManifest(store, hold, arrange(kept, request.files ?? []), {
    ...request,
    flavour,
    format: request.format ?? inherited?.format,
    contextSize: contextSize ?? from?.summary.context_size,
    created: request.created ?? buildDate(),
  });
  return await store.commit(manifest, tag);
}

/** Stores the files that are not in a store or elsewhere yet, and the config. It lists no model. */
export async function buildManifest(
  store: Store,
  hold: Hold,
  files: readonly PlacedFile[],
  request: PackageRequest & Pick<ArtifactContents, "flavour" | "created">,
): Promise<Uint8Array> {
  await hold.add(files.flatMap((file) => ("digest" in file ? [file.digest] : [])));
  const summary = await summarize(store, hold, files, request.format);
  const layers: ArtifactFile[] = [];
  for (const file of files) {
    layers.push({ path: file.path, role: file.role, ...(await storeFile(store, hold, file, request)) });
  }
  const weights = layers.filter(({ role }) => role === "weights");
  const bytes = (weights.length > 0 ? weights : layers).reduce((sum, { size }) => sum + size, 0);
  summary.size = formatBytes(bytes);
  summary.context_size = request.contextSize ?? summary.context_size;
  const { manifest, config } = encodeArtifact({ ...request, summary, files: layers });
  await addBlob(store, hold, [config]);
  return manifest;
}

function checkContextSize(contextSize: number, flavour: string): void {
  if (!Number.isInteger(contextSize) || contextSize < 1 || contextSize > MAX_CONTEXT_SIZE) {
    throw new BerthError(
      "invalid_request",
      `The context size must be a whole number from 1 to ${MAX_CONTEXT_SIZE}.`,
    );
  }
  if (flavour === "cncf") {
    throw new BerthError(
      "invalid_request",
      'A ModelPack artifact cannot hold a context size. Use --format docker, or set it with "berth configure".',
    );
  }
}

/** `SOURCE_DATE_EPOCH`, if it is set. */
export function buildDate(otherwise = new Date()): Date {
  const epoch = process.env.SOURCE_DATE_EPOCH;
  if (!epoch) return otherwise;
  if (/^\d{1,11}$/.test(epoch)) return new Date(Number(epoch) * 1000);
  throw new BerthError("invalid_request", `SOURCE_DATE_EPOCH must be Unix seconds, and it is "${epoch}".`);
}

/** Where a file can be read. Text is stored first. */
export async function locationOf(store: Store, hold: Hold, file: PackageFile): Promise<string> {
  return "localPath" in file ? file.localPath : store.blobPath((await storeFile(store, hold, file)).digest);
}

async function summarize(
  store: Store,
  hold: Hold,
  files: readonly PlacedFile[],
  declared?: string,
): Promise<ModelSummary> {
  const views: FileView[] = [];
  for (const file of files) {
    if ("text" in file && file.path === OLLAMA_FILES.params) parseParams(Buffer.from(file.text));
    const reader = "reader" in file && file.reader;
    if (reader) views.push({ path: file.path, role: file.role, open: (use) => use(reader) });
    else views.push(viewOfFile(file, await locationOf(store, hold, file)));
  }
  const format = await inferFormat({ declared, files: views });
  if (format === UNKNOWN_FORMAT) {
    throw new BerthError(
      "invalid_model",
      "None of the files is GGUF, safetensors or DDUF weights, and no plugin detects them. For a plugin's own format, give --model-format.",
    );
  }
  const written = format === declared ? format : containerOf(format);
  return { format: written, ...(await summarizeWeights(format, views)) };
}
