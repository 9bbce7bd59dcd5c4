import { digestOf } from "../../../spec/digest.ts";
import type { Reference } from "../../../spec/reference.ts";
import type { BlobDescriptor } from "../../store/types.ts";
import { type CopyTarget, copy } from "../copy.ts";
import { retrying } from "../http/retry.ts";
import type { Session } from "../session.ts";
import { ownEndpoint } from "./endpoints.ts";
import { Repository } from "./repository.ts";
import { Upload } from "./upload.ts";

export interface LocalArtifact {
  read(blob: BlobDescriptor, start: number, end: number): AsyncIterable<Uint8Array>;
  /** Other repositories of the same registry that may have a blob. */
  holdersOf?(blob: BlobDescriptor): readonly string[];
  /** Writes the manifest, once the blobs are there. */
  commit(): Promise<void>;
}

/** A name's repository at its own registry, and never at a mirror. */
export function openRepository(
  { registry, repository }: Reference,
  access: "pull" | "pull,push",
  session: Session,
): Promise<Repository> {
  return retrying(session, () =>
    Repository.open(ownEndpoint(registry, session), repository, access, session),
  );
}

/** A repository, as the end of a push. */
export function registryTarget(
  repository: Repository,
  { read, holdersOf, commit }: LocalArtifact,
  session: Session,
): CopyTarget<void> {
  return {
    nextStep: "Then try again: whole layers stay, and the others go on if the registry has kept their part.",
    holds: async ({ digest }, signal) => {
      return (await retrying(session.until(signal), () => repository.hasBlob(digest, signal))) ? "all" : 0;
    },
    receive(blob, report, signal) {
      const mountFrom = holdersOf?.(blob) ?? [];
      return new Upload({
        blob,
        read: read.bind(undefined, blob),
        report,
        mountFrom,
        repository,
        session,
        signal,
      }).run();
    },
    commit,
  };
}

/** Pushes a manifest and its `blobs`, which are in memory, under a tag or a digest. */
export async function pushSmall(
  repository: Repository,
  version: string,
  artifact: { manifest: Uint8Array; blobs: readonly Uint8Array[] },
  session: Session,
): Promise<void> {
  const contents = new Map(artifact.blobs.map((bytes) => [digestOf(bytes), bytes]));
  const blobs = [...contents].map(([digest, bytes]) => ({ digest, size: bytes.length }));
  async function* read({ digest }: BlobDescriptor, start: number, end: number): AsyncGenerator<Uint8Array> {
    yield contents.get(digest)?.subarray(start, end) ?? new Uint8Array();
  }
  const commit = (): Promise<void> =>
    retrying(session, () => repository.putManifest(version, artifact.manifest));
  await copy(blobs, registryTarget(repository, { read, commit }, session), session);
}
