import { createHash } from "node:crypto";
import { constants, createReadStream } from "node:fs";
import { copyFile, open } from "node:fs/promises";
import { join } from "node:path";
import { type IngestOptions, ingestBlob } from "../store/ingest/index.ts";
import { publish } from "../store/ingest/publish.ts";
import type { BlobDescriptor, Hold, Store } from "../store/types.ts";

const CHUNK_BYTES = 1024 * 1024;

export interface ReadOptions {
  signal?: AbortSignal;
  /** Called with the length of each piece as it is read. */
  onBytes?(count: number): void;
}

export async function* readChunks(
  path: string,
  { signal, onBytes }: ReadOptions = {},
): AsyncGenerator<Uint8Array> {
  for await (const chunk of createReadStream(path, { highWaterMark: CHUNK_BYTES })) {
    signal?.throwIfAborted();
    onBytes?.(chunk.length);
    yield chunk;
  }
}

export async function hashFile(path: string, options?: ReadOptions): Promise<BlobDescriptor> {
  const hash = createHash("sha256");
  let size = 0;
  for await (const chunk of readChunks(path, options)) {
    hash.update(chunk);
    size += chunk.length;
  }
  return { digest: `sha256:${hash.digest("hex")}`, size };
}

/** Stores bytes as a blob that `hold` keeps. A blob that is already there stays, since bundles link to it. */
export function addBlob(
  store: Store,
  hold: Hold,
  source: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  expected: Pick<IngestOptions, "digest" | "size"> = {},
): Promise<BlobDescriptor> {
  const beforePublish = async (blob: BlobDescriptor): Promise<"skip" | undefined> =>
    (await holdAndFind(store, hold, blob)) ? "skip" : undefined;
  return ingestBlob(store.home, source, { ...expected, beforePublish });
}

/** Stores a user's file in one pass. It is cloned or copied, never linked: the user may change it later. */
export async function addFile(
  store: Store,
  hold: Hold,
  path: string,
  options?: ReadOptions,
): Promise<BlobDescriptor> {
  const clone = join(await hold.scratch(), "clone");
  if (!(await succeeds(copyFile(path, clone, constants.COPYFILE_FICLONE_FORCE)))) {
    return addBlob(store, hold, readChunks(path, options));
  }
  return adoptFile(store, hold, clone, options);
}

/** Moves a file from one of `hold`'s scratch folders into the store. */
export async function adoptFile(
  store: Store,
  hold: Hold,
  path: string,
  options?: ReadOptions,
): Promise<BlobDescriptor> {
  const blob = await hashFile(path, options);
  if (await holdAndFind(store, hold, blob)) return blob;
  const file = await open(path, "r");
  await publish(file, path, store.home, blob.digest).finally(() => file.close());
  return blob;
}

async function holdAndFind(store: Store, hold: Hold, blob: BlobDescriptor): Promise<boolean> {
  await hold.add([blob.digest]);
  return store.hasBlob(blob);
}

export function succeeds(attempt: Promise<unknown>): Promise<boolean> {
  return attempt.then(
    () => true,
    () => false,
  );
}
