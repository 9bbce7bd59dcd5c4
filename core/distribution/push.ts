import { createReadStream } from "node:fs";
import { digestOf } from "../../spec/digest.ts";
import { BerthError, messageOf } from "../../spec/errors.ts";
import { parseManifest } from "../../spec/manifest.ts";
import {
  HUGGING_FACE,
  OLLAMA_REGISTRY,
  parseReference,
  type Reference,
  shortId,
} from "../../spec/reference.ts";
import type { Config } from "../config/types.ts";
import { readSignatures } from "../store/signatures.ts";
import type { Store } from "../store/types.ts";
import { copy } from "./copy.ts";
import { type Emit, eventsOf, type TransferEvent } from "./events.ts";
import { retrying } from "./http/retry.ts";
import { checkLayerSizes } from "./oci/limits.ts";
import { namedBlobs } from "./oci/source.ts";
import { type LocalArtifact, openRepository, registryTarget } from "./oci/target.ts";
import { Session, type TransferOptions } from "./session.ts";
import { attachBundles } from "./signing/referrers.ts";

/** Small enough that a slow uplink still takes one within the stall limit. */
const READ_BYTES = 128 << 10;
/** A name here says only that a repository may have the blob, and each wrong guess costs a request. */
const MAX_MOUNT_TRIES = 4;

/** Pushes a stored model, with its signatures, to the OCI registry in its name. */
export function push(
  { config, store }: { config: Config; store: Store },
  name: string,
  options: TransferOptions = {},
): AsyncGenerator<TransferEvent> {
  return eventsOf(options.signal, async (emit, signal) => {
    const reference = parseReference(name);
    const model = await store.get(name);
    if ([HUGGING_FACE, OLLAMA_REGISTRY].includes(reference.registry)) {
      const advice = `Run "berth tag ${name} REGISTRY/NAME" and push that name.`;
      throw new BerthError(
        "invalid_request",
        `Berth pushes to OCI registries, not ${reference.registry}. ${advice}`,
      );
    }
    const manifest = await store.readManifest(model.id);
    const blobs = namedBlobs(parseManifest(manifest));
    await using _held = await store.hold(blobs.map(({ digest }) => digest));
    await using session = new Session(config, { ...options, signal }, (message) =>
      emit({ type: "warning", message }),
    );
    const holders = await holdersIn(store, reference);
    const outgoing: Outgoing = {
      manifest,
      signatures: await ownSignatures(await readSignatures(store.home, model.id), model.id),
      read: ({ digest }, start, end) => readStored(store, digest, start, end),
      holdersOf: ({ digest }) => [...(holders.get(digest) ?? [])].slice(0, MAX_MOUNT_TRIES),
    };
    const cached = await publish(reference, outgoing, session, emit);
    emit({ type: "done", model, cached });
  });
}

/** A model on its way to a registry. */
export interface Outgoing extends Omit<LocalArtifact, "commit"> {
  manifest: Uint8Array;
  signatures: readonly Uint8Array[];
}

/** Sends a model to a name's repository. Resolves with whether that had every blob already. */
export async function publish(
  reference: Reference,
  outgoing: Outgoing,
  session: Session,
  emit: Emit,
): Promise<boolean> {
  const { manifest, signatures } = outgoing;
  const blobs = namedBlobs(parseManifest(manifest));
  checkLayerSizes(reference.registry, blobs, session.notify);
  const repository = await openRepository(reference, "pull,push", session);
  const putManifest = (version: string): Promise<void> =>
    retrying(session, () => repository.putManifest(version, manifest));
  async function commit(): Promise<void> {
    // The tag moves last, so that nobody finds it on a model that is not signed yet.
    if (signatures.length > 0) {
      await putManifest(digestOf(manifest));
      await attachBundles(repository, manifest, signatures, session);
    }
    await putManifest(reference.digest ?? reference.tag ?? "latest");
  }
  return (await copy(blobs, registryTarget(repository, { ...outgoing, commit }, session), session, emit))
    .cached;
}

/** For each blob, the other repositories of this registry that a stored model with that blob is named after. */
async function holdersIn(
  store: Store,
  { registry, repository }: Reference,
): Promise<Map<string, Set<string>>> {
  const holders = new Map<string, Set<string>>();
  for (const { id, tags, problem } of await store.list({ brief: true })) {
    const names = tags.map((tag) => parseReference(tag));
    const others = names.filter((name) => name.registry === registry && name.repository !== repository);
    if (problem || others.length === 0) continue;
    for (const { digest } of parseManifest(await store.readManifest(id)).layers) {
      holders.set(
        digest,
        new Set([...(holders.get(digest) ?? []), ...others.map((name) => name.repository)]),
      );
    }
  }
  return holders;
}

/** Those on an index stay behind, as the index does. */
export async function ownSignatures(documents: readonly Uint8Array[], id: string): Promise<Uint8Array[]> {
  if (documents.length === 0) return [];
  const { parseSignature } = await import("./signing/signature.ts");
  return documents.filter((bytes) => parseSignature(bytes)?.subjects.includes(id));
}

export async function* readStored(
  store: Store,
  digest: string,
  start: number,
  end: number,
): AsyncGenerator<Uint8Array> {
  try {
    yield* createReadStream(store.blobPath(digest), { highWaterMark: READ_BYTES, start, end: end - 1 });
  } catch (error) {
    const message = `Cannot read layer ${shortId(digest)} from the store (${messageOf(error)}).`;
    throw new BerthError("invalid_model", `${message} Pull or package the model again.`);
  }
}
