import { digestOf } from "../../../spec/digest.ts";
import { messageOf } from "../../../spec/errors.ts";
import type { FileView } from "../../../spec/format.ts";
import { annotatedPath, type PlannedLayer, planLayers } from "../../../spec/layers.ts";
import { blobsOf, type ModelManifest, parseManifest } from "../../../spec/manifest.ts";
import { DOCKER_HUB, type Reference } from "../../../spec/reference.ts";
import { describeModel } from "../../store/describe.ts";
import type { NamedBlob } from "../copy.ts";
import { retrying } from "../http/retry.ts";
import type { Session } from "../session.ts";
import type { RemoteFile, RemoteSource } from "../source.ts";
import { mirrorEndpoint, ownEndpoint, type RegistryEndpoint } from "./endpoints.ts";
import { modelManifestIn } from "./index-entry.ts";
import { Repository } from "./repository.ts";

/** The blobs of a manifest, each with the name to show for it. */
export function namedBlobs(manifest: ModelManifest): NamedBlob[] {
  return blobsOf(manifest).map((blob) => {
    const { digest, size } = blob;
    return { digest, size, name: digest === manifest.config.digest ? "config" : annotatedPath(blob) };
  });
}

/** Runs `work` on the model at each mirror in turn until one serves, and last at its own registry. */
export async function withRegistrySource<T>(
  reference: Reference,
  session: Session,
  work: (source: RemoteSource) => Promise<T>,
): Promise<T> {
  const { mirrors, insecure } = session.config.registry;
  const endpoints =
    reference.registry === DOCKER_HUB ? mirrors.map((mirror) => mirrorEndpoint(mirror, insecure)) : [];
  for (const mirror of endpoints) {
    try {
      return await work(await sourceAt(mirror, reference, session));
    } catch (error) {
      session.signal.throwIfAborted();
      session.notify?.(`Leaving the mirror ${mirror.registry}: ${messageOf(error)}`);
    }
  }
  const endpoint = ownEndpoint(reference.registry, session);
  return work(await retrying(session, () => sourceAt(endpoint, reference, session)));
}

export async function sourceAt(
  endpoint: RegistryEndpoint,
  reference: Reference,
  session: Session,
): Promise<RemoteSource> {
  const repository = await Repository.open(endpoint, reference.repository, "pull", session);
  const top = await repository.getManifest(reference.digest ?? reference.tag ?? "latest");
  const bytes = await modelManifestIn(top, repository, session.notify);
  const manifest = parseManifest(bytes);
  return {
    blobs: namedBlobs(manifest),
    files: planLayers(manifest).map(fileOf),
    published: { repository, top, manifest: bytes },
    variants: () => [],
    commit: (store, tag) => store.commit(bytes, tag),
    manifest: async () => bytes,
    open: ({ digest = "" }, headers, signal) => repository.openBlob(digest, headers, signal),
    async describe(readerOf) {
      const config = await retrying(session, () => repository.readBlob(manifest.config));
      const view =
        readerOf &&
        ((layer: PlannedLayer): FileView => ({ ...layer, open: (use) => use(readerOf(fileOf(layer))) }));
      return { id: digestOf(bytes), ...(await describeModel(manifest, config, view)) };
    },
  };
}

function fileOf({ path, role, archive, layer: { digest, size } }: PlannedLayer): RemoteFile {
  return { path, role, archive, digest, size };
}
