import { type Stats, statSync } from "node:fs";
import { link, mkdir, rename, symlink, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import * as v from "valibot";
import type { ModelFile } from "../../../sdk/index.ts";
import { hexOf } from "../../../spec/digest.ts";
import { BerthError } from "../../../spec/errors.ts";
import { containerOf, inferFormat } from "../../../spec/format.ts";
import { type PlannedLayer, planLayers, withRolesSettled } from "../../../spec/layers.ts";
import { type ModelManifest, parseManifest } from "../../../spec/manifest.ts";
import { PathClaims } from "../../../spec/paths.ts";
import { displayName } from "../../../spec/reference.ts";
import { homePaths } from "../../config/home.ts";
import { readTextIfExists } from "../../runtime/files.ts";
import { viewOfFile } from "../blobs.ts";
import { removePaths } from "../garbage.ts";
import { withLock, withStoreLock } from "../lock.ts";
import type { Bundle, Store, StoredModel } from "../types.ts";
import { readDefaults } from "./defaults.ts";

/** A bundle is a cache: one of another version is simply built again. */
const BUNDLE_VERSION = 2;
const RECORD = "bundle.json";
const FILES = "model";

export const ListedFiles = v.array(
  v.object({
    path: v.string(),
    role: v.picklist(["weights", "projector", "adapter", "template", "license", "other"]),
    size: v.number(),
    digest: v.optional(v.string()),
  }),
);

const BundleRecord = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({
    version: v.literal(BUNDLE_VERSION),
    format: v.string(),
    files: ListedFiles,
    /** When the blob of each unpacked layer was written. */
    archives: v.optional(v.record(v.string(), v.number()), {}),
  }),
);

type Contents = { format: string; files: ModelFile[] };

export async function openBundle(store: Store, model: StoredModel): Promise<Bundle> {
  const name = displayName(model.tags[0] ?? model.id);
  if (model.problem) throw damaged(name, model.problem);
  const hex = hexOf(model.id);
  const folder = join(homePaths(store.home).bundles, hex);
  const { format, files } =
    (await readIntact(store, model, folder)) ??
    (await withLock(
      store.home,
      `bundle-${hex.slice(0, 2)}`,
      async () => (await readIntact(store, model, folder)) ?? build(store, model, folder),
    ));
  const unpacked = { id: model.id, name, format, directory: join(folder, FILES), files };
  return { model: unpacked, defaults: await readDefaults(unpacked) };
}

/** A mended blob is a new file, and a bundle made before that still has the damaged one. */
async function readIntact(store: Store, model: StoredModel, folder: string): Promise<Contents | undefined> {
  const record = v.safeParse(BundleRecord, await readTextIfExists(join(folder, RECORD)));
  if (!record.success) return undefined;
  const isCurrent = ([digest, writtenAt]: [string, number]): boolean =>
    (statOf(store.blobPath(digest))?.mtimeMs ?? writtenAt) === writtenAt;
  const isWhole = ({ path, size, digest }: ModelFile): boolean => {
    const file = statOf(join(folder, FILES, path));
    return file?.size === size && (digest === undefined || isCurrent([digest, file.mtimeMs]));
  };
  const { format, files, archives } = record.output;
  // An earlier release may have known only the container of a format that now has an engine of its own.
  const known = model.summary.format ?? format;
  if (known !== format && containerOf(known) === format) return undefined;
  return files.every(isWhole) && Object.entries(archives).every(isCurrent) ? record.output : undefined;
}

function statOf(path: string): Stats | undefined {
  return statSync(path, { throwIfNoEntry: false });
}

/** Builds aside and renames, so that a bundle is whole or absent. */
async function build(store: Store, model: StoredModel, folder: string): Promise<Contents> {
  const manifest = parseManifest(await store.readManifest(model.id));
  await using hold = await store.hold(manifest.layers.map(({ digest }) => digest));
  const missing = manifest.layers.find(({ digest, size }) => statOf(store.blobPath(digest))?.size !== size);
  if (missing) {
    throw damaged(
      displayName(model.tags[0] ?? model.id),
      `Its layer ${missing.digest} is missing or cut short.`,
    );
  }
  const unpacked = planLayers(manifest).flatMap(({ archive, layer }) => (archive ? [layer.digest] : []));
  const archives = Object.fromEntries(
    unpacked.map((digest) => [digest, statOf(store.blobPath(digest))?.mtimeMs]),
  );
  const scratch = await hold.scratch();
  const directory = join(scratch, FILES);
  const files = await layOut(store, manifest, directory);
  const format = await inferFormat({
    declared: model.summary.format,
    files: files.map((file) => viewOfFile(file, join(directory, file.path))),
  });
  const contents = { format, files: await withExtensions(files, format, directory) };
  await writeFile(join(scratch, RECORD), JSON.stringify({ version: BUNDLE_VERSION, ...contents, archives }));
  await withStoreLock(store.home, async () => {
    await store.get(model.id);
    // What an engine computed from damaged files is wrong too.
    await removePaths([folder, join(homePaths(store.home).promptCache, hexOf(model.id))]);
    await mkdir(dirname(folder), { recursive: true });
    await rename(scratch, folder);
  });
  return contents;
}

/** Puts the model's files in `directory`, which must not exist yet. */
export async function layOut(store: Store, manifest: ModelManifest, directory: string): Promise<ModelFile[]> {
  const claims = new PathClaims();
  const files: ModelFile[] = [];
  await mkdir(directory);
  const plan = planLayers(manifest);
  const unpacker =
    plan.some(({ archive }) => archive) &&
    new (await import("./unpack.ts")).Unpacker(plan, directory, claims);
  for (const planned of plan) {
    const blob = store.blobPath(planned.layer.digest);
    if (unpacker && planned.archive) files.push(...(await unpacker.unpack(planned, blob)));
    else {
      claims.claim(planned.path, planned.label);
      files.push(await linkLayer(planned, blob, directory));
    }
  }
  // Shards are numbered with leading zeros, so this puts them in order.
  files.sort((a, b) => (a.path < b.path ? -1 : 1));
  return withRolesSettled(files, manifest);
}

async function linkLayer(
  { path, role, layer }: PlannedLayer,
  blob: string,
  directory: string,
): Promise<ModelFile> {
  const target = join(directory, path);
  await mkdir(dirname(target), { recursive: true });
  // Hard links fail across disks, on some file systems, and to files of another user.
  await link(blob, target).catch(() => symlink(blob, target));
  return { path, role, size: layer.size, digest: layer.digest };
}

/** Engines look for weights by extension, which a layer without a path annotation has not got. */
async function withExtensions(files: ModelFile[], format: string, directory: string): Promise<ModelFile[]> {
  const extension = containerOf(format);
  if (!["gguf", "safetensors", "dduf"].includes(extension)) return files;
  if (files.some((file) => file.role === "weights" && file.path.includes("."))) return files;
  const unnamed = files.filter(({ role }) => role === "weights");
  for (const file of unnamed) {
    await rename(join(directory, file.path), join(directory, `${file.path}.${extension}`));
    file.path += `.${extension}`;
  }
  return files;
}

function damaged(name: string, problem: string): BerthError {
  const advice = `Pull or package it again, or remove it with "berth rm ${name}".`;
  return new BerthError(
    "invalid_model",
    `Model ${name} is damaged. ${problem.replace(/\.?$/, ".")} ${advice}`,
  );
}
