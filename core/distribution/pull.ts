import { BerthError } from "../../spec/errors.ts";
import { baseName } from "../../spec/paths.ts";
import {
  canonicalName,
  DOCKER_HUB,
  displayName,
  HUGGING_FACE,
  OLLAMA_REGISTRY,
  parseReference,
  type Reference,
} from "../../spec/reference.ts";
import { addSignatures } from "../store/signatures.ts";
import type { Store, StoredModel } from "../store/types.ts";
import { copy } from "./copy.ts";
import { eventsOf, type TransferEvent } from "./events.ts";
import { retrying } from "./http/retry.ts";
import { Hub } from "./huggingface/hub.ts";
import { hubSource } from "./huggingface/source.ts";
import type { RegistryEndpoint } from "./oci/endpoints.ts";
import { sourceAt, withRegistrySource } from "./oci/source.ts";
import { type BackendRoster, checkRunnable, leadingFile } from "./preflight.ts";
import { type ReadableVariant, RemoteReader } from "./remote-reader.ts";
import { type NetworkConfig, Session, type TransferOptions } from "./session.ts";
import { admit, collectSignatures } from "./signing/admit.ts";
import type { RemoteSource } from "./source.ts";
import { storeTarget } from "./store-target.ts";

/** A remote model's files, to read by range. A registry offers only the `chosen` variant, and Hugging Face more. */
export interface RemoteFiles {
  chosen: ReadableVariant;
  variants: ReadableVariant[];
}

interface PullOptions extends TransferOptions {
  /** The server to ask, in place of the one that the name points at. */
  via?: RegistryEndpoint;
  /** Refuses a model that no backend can run before its weights are fetched, instead of warning. */
  runnableOnly?: boolean;
  /** Called if weights are about to be fetched. What it reads of their start is not fetched again. */
  beforeDownload?(remote: RemoteFiles, warn: (message: string) => void): Promise<void>;
}

/**
 * Pulls a model from an OCI registry, Hugging Face or Ollama's registry. A name that is bad, missing or
 * refused fails before the first event, unless a retry or a mirror gave a warning first. With `backends`, the
 * model is judged before its weights are fetched.
 */
export function pull(
  { config, store, backends }: { config: NetworkConfig; store: Store; backends?: BackendRoster },
  name: string,
  options: PullOptions = {},
): AsyncGenerator<TransferEvent> {
  return eventsOf(options.signal, async (emit, signal) => {
    const startedAt = Date.now();
    const reference = parseReference(name);
    const warn = (message: string): void => emit({ type: "warning", message });
    await using session = new Session(config, { ...options, signal }, warn);
    const receive = async (source: RemoteSource): Promise<void> => {
      const verified = await admit(reference, source.published, session);
      const signatures = verified ? async () => verified : collectSignatures(reference, source.published);
      await using _held = await store.hold(source.blobs.map(({ digest }) => digest));
      const reader = new RemoteReader(source, session);
      const digest = leadingFile(source.files)?.digest;
      const run = async (roster: BackendRoster): Promise<void> => {
        const chosen = reader.readable({ name, files: source.files });
        await checkRunnable(chosen, { backends: roster, runnableOnly: options.runnableOnly }, session);
        await options.beforeDownload?.(await remoteFiles(name, source, reader), warn);
      };
      const examination = backends && digest ? { digest, reader, run: () => run(backends) } : undefined;
      const target = storeTarget(store, source, { name: canonicalName(reference), examination }, session);
      const blobs = source.blobs.toSorted(
        (a, b) => Number(b.digest === digest) - Number(a.digest === digest),
      );
      const { result: model, cached } = await copy(blobs, target, session, emit);
      await addSignatures(config.home, model.id, await signatures());
      emit({ type: "done", model, cached: cached && model.storedAt <= startedAt });
    };
    const { via } = options;
    if (via) return await receive(await retrying(session, () => sourceAt(via, reference, session)));
    await withSource(reference, session, receive).catch((error) => {
      throw withOllamaHint(error, reference);
    });
  });
}

/** A bare name means Docker Hub, and someone who comes from Ollama means its library. */
function withOllamaHint(error: unknown, { registry, repository, tag }: Reference): unknown {
  const isBare = registry === DOCKER_HUB && /^ai\/[^/]+$/.test(repository) && tag !== undefined;
  const isMissing = BerthError.is(error) && ["model_not_found", "unauthorized"].includes(error.code);
  if (!isBare || !isMissing) return error;
  const there = displayName(`${OLLAMA_REGISTRY}/${baseName(repository)}:${tag}`);
  return new BerthError(
    error.code,
    `${error.message} A model that is not found there may be Ollama's: pull ${there}.`,
  );
}

/** Describes a model where it lives, without fetching its weights. */
export async function remoteModel(
  config: NetworkConfig,
  name: string,
  options: TransferOptions = {},
): Promise<StoredModel> {
  await using session = new Session(config, options);
  const description = await withSource(parseReference(name), session, (source) =>
    source.describe(new RemoteReader(source, session).of),
  );
  return { ...description, tags: [], storedAt: 0 };
}

/** Lends `use` a model's files where they live. */
export async function withRemoteFiles<T>(
  config: NetworkConfig,
  name: string,
  options: TransferOptions,
  use: (remote: RemoteFiles) => Promise<T>,
): Promise<T> {
  await using session = new Session(config, options);
  return await withSource(parseReference(name), session, async (source) =>
    use(await remoteFiles(name, source, new RemoteReader(source, session))),
  );
}

async function remoteFiles(name: string, source: RemoteSource, reader: RemoteReader): Promise<RemoteFiles> {
  const offered = source.variants().map((variant) => reader.readable(variant));
  const pathsOf = ({ files }: Pick<RemoteSource, "files">): string => files.map(({ path }) => path).join();
  const listed = offered.find((variant) => pathsOf(variant) === pathsOf(source));
  if (listed) return { chosen: listed, variants: offered };
  const { format, quantization } = (await source.describe()).summary;
  const chosen = reader.readable({ name: displayName(name), format, quantization, files: source.files });
  return { chosen, variants: [chosen, ...offered] };
}

export async function withSource<T>(
  reference: Reference,
  session: Session,
  work: (source: RemoteSource) => Promise<T>,
): Promise<T> {
  if (reference.registry === HUGGING_FACE)
    return work(await hubSource(reference, await Hub.open(session), session));
  return withRegistrySource(reference, session, work);
}
