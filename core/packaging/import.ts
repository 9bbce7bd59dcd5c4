import { link, lstat, readdir, readFile, realpath, rename, stat, symlink } from "node:fs/promises";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import * as v from "valibot";
import { digestOf, hexOf } from "../../spec/digest.ts";
import { BerthError } from "../../spec/errors.ts";
import { blobsOf, parseManifest } from "../../spec/manifest.ts";
import { parseAs } from "../../spec/parse.ts";
import { canonicalName, DOCKER_HUB, tryParseReference } from "../../spec/reference.ts";
import { ifExists } from "../runtime/files.ts";
import { ingestBlob } from "../store/ingest/index.ts";
import type { BlobDescriptor, Hold, Store, StoredModel } from "../store/types.ts";
import { noteSound } from "../store/verdicts.ts";
import { hashFile, type ReadOptions, readChunks, succeeds } from "./add-blob.ts";

/** A model in another runner's store. */
export interface ForeignModel {
  /** Canonical. */
  tags: string[];
  /** Known when the store records it. */
  id?: string;
  manifestPath: string;
  blobPath(digest: string): string;
}

interface ImportOptions extends ReadOptions {
  copy?: boolean;
}

const RUNNERS = {
  docker: {
    title: "Docker Model Runner",
    variable: "MODELS_PATH",
    roots: () => [
      join(homedir(), ".docker/models"),
      "/var/lib/docker/volumes/docker-model-runner-models/_data",
    ],
    marker: "models.json",
    list: listDocker,
  },
  ollama: {
    title: "Ollama",
    variable: "OLLAMA_MODELS",
    roots: () => [join(homedir(), ".ollama/models"), "/usr/share/ollama/.ollama/models"],
    marker: "manifests",
    list: listOllama,
  },
  llmman: {
    title: "llmman",
    variable: undefined,
    roots: () => [join(homedir(), ".local/share/llmman/store")],
    marker: "index.json",
    list: listOciLayout,
  },
};

/** The models of another runner, from `path` or from where it usually keeps them. */
export async function findForeignModels(name: string, path?: string): Promise<ForeignModel[]> {
  if (name !== "docker" && name !== "ollama" && name !== "llmman") {
    throw new BerthError("invalid_request", `Cannot import from "${name}". Name docker, ollama or llmman.`);
  }
  const runner = RUNNERS[name];
  const chosen = path ?? (runner.variable && process.env[runner.variable]);
  const roots = chosen ? [resolve(chosen)] : runner.roots();
  for (const root of roots) if (await succeeds(stat(join(root, runner.marker)))) return runner.list(root);
  throw new BerthError(
    "not_found",
    `Found no readable ${runner.title} store at ${roots.join(" or ")}. Give its folder with --path.`,
  );
}

const DockerIndex = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({
    models: v.nullish(v.array(v.object({ id: v.string(), tags: v.nullish(v.array(v.string()), []) })), []),
  }),
);

async function listDocker(root: string): Promise<ForeignModel[]> {
  const path = join(root, "models.json");
  const { models } = parseAs(DockerIndex, await readFile(path, "utf8"), path, "invalid_model");
  return models.map(({ id, tags }) => ({
    id,
    tags: canonicalNames(tags),
    manifestPath: join(root, "manifests", "sha256", hexOf(id)),
    blobPath: (digest) => join(root, "blobs", "sha256", hexOf(digest)),
  }));
}

async function listOllama(root: string): Promise<ForeignModel[]> {
  const paths = await readdir(join(root, "manifests"), { recursive: true });
  // A manifest's path is its name: host/namespace/model/tag.
  return paths
    .filter((path) => /^([^./][^/]*\/){3}[^./][^/]*$/.test(path))
    .sort()
    .map((path) => ({
      tags: canonicalNames([path.replace(/\/([^/]*)$/, ":$1")]),
      manifestPath: join(root, "manifests", path),
      blobPath: (digest) => join(root, "blobs", `sha256-${hexOf(digest)}`),
    }));
}

const OciIndex = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({
    manifests: v.nullish(
      v.array(v.object({ digest: v.string(), annotations: v.nullish(v.record(v.string(), v.string()), {}) })),
      [],
    ),
  }),
);

async function listOciLayout(root: string): Promise<ForeignModel[]> {
  const path = join(root, "index.json");
  const { manifests } = parseAs(OciIndex, await readFile(path, "utf8"), path, "invalid_model");
  const blobPath = (digest: string): string => join(root, "blobs", "sha256", hexOf(digest));
  return [...Map.groupBy(manifests, ({ digest }) => digest)].map(([id, entries]) => ({
    id,
    tags: canonicalNames(
      entries.flatMap(({ annotations }) => annotations["org.opencontainers.image.ref.name"] ?? []),
    ),
    manifestPath: blobPath(id),
    blobPath,
  }));
}

function canonicalNames(names: readonly string[]): string[] {
  return names.flatMap((name) => {
    const reference = tryParseReference(name, DOCKER_HUB);
    return reference
      ? [canonicalName({ ...reference, digest: undefined, tag: reference.tag ?? "latest" })]
      : [];
  });
}

/** Adopts a model after verifying its blobs. `borrowed` says that some stay in the other store's keeping. */
export async function importModel(
  store: Store,
  foreign: ForeignModel,
  options: ImportOptions,
): Promise<{ model: StoredModel; borrowed: boolean }> {
  const bytes = await ifExists(readFile(foreign.manifestPath));
  if (!bytes || digestOf(bytes) !== (foreign.id ?? digestOf(bytes))) throw damaged(foreign.manifestPath);
  const blobs = blobsOf(parseManifest(bytes));
  await using hold = await store.hold(blobs.map(({ digest }) => digest));
  let borrowed = false;
  for (const blob of blobs) {
    const isBorrowed = async (): Promise<boolean> =>
      (await lstat(store.blobPath(blob.digest))).isSymbolicLink();
    if (!(await store.hasBlob(blob)) || (options.copy && (await isBorrowed()))) {
      await adopt(store, hold, blob, foreign.blobPath(blob.digest), options);
    }
    borrowed ||= await isBorrowed();
  }
  const { id } = await store.commit(bytes);
  for (const tag of foreign.tags) await store.tag(id, tag);
  return { model: await store.get(id), borrowed };
}

async function adopt(
  store: Store,
  hold: Hold,
  blob: BlobDescriptor,
  path: string,
  options: ImportOptions,
): Promise<void> {
  const stats = await ifExists(stat(path));
  if (!stats?.isFile() || stats.size !== blob.size) throw damaged(path);
  if (options.copy) {
    await ingestBlob(store.home, readChunks(path, options), blob);
    return;
  }
  if ((await hashFile(path, options)).digest !== blob.digest) throw damaged(path);
  const [target, scratch] = [await realpath(path), join(await hold.scratch(), "link")];
  await link(target, scratch).catch(() => symlink(target, scratch));
  await rename(scratch, store.blobPath(blob.digest));
  await noteSound(store.home, blob.digest);
}

function damaged(path: string): BerthError {
  return new BerthError("invalid_model", `${path} is missing or does not match its digest.`);
}
