import type { Message, Model, Sampling } from "../../sdk/index.ts";
import type { ModelSummary } from "../../spec/config.ts";

export type { ModelSummary };

export interface BlobDescriptor {
  digest: string;
  size: number;
}

/** A projector or an adapter: weights that a model loads beside its own. */
export interface ModelExtra {
  role: "projector" | "adapter";
  path: string;
  size: number;
}

export interface StoredModel {
  /** The digest of the manifest bytes. */
  id: string;
  /** Canonical names, such as `docker.io/ai/tiny:latest`. Those from a pull by digest end in `@sha256:…`. */
  tags: string[];
  /** When the artifact was built, in Unix seconds, or 0. */
  created: number;
  /** When it entered this store, in Unix milliseconds. */
  storedAt: number;
  /** The sum of its layers, in bytes. */
  size: number;
  summary: ModelSummary;
  /** Left out if it has none. */
  extras?: ModelExtra[];
  /** Set when the manifest or config cannot be read; removing or pulling it again mends that. */
  problem?: string;
}

/** Request defaults that an artifact carries, as Ollama's do. */
export interface ModelDefaults {
  system?: string;
  /** Turns that go after the system prompt and before the request's own. */
  messages?: Message[];
  stop?: string[];
  sampling?: Sampling;
  maxTokens?: number;
  contextSize?: number;
}

export interface Bundle {
  /** Its `format` is `unknown` when nothing built in recognises the files. */
  model: Model;
  defaults: ModelDefaults;
}

export type Removal = { Untagged: string } | { Deleted: string };

/** Keeps blobs that no model lists yet from being removed, until it is disposed or its process dies. */
export interface Hold extends AsyncDisposable {
  add(digests: readonly string[]): Promise<void>;
  /** A new folder on the store's disk, which goes when the hold does. */
  scratch(): Promise<string>;
}

export interface PruneOptions {
  /** Also removes models that have no name. */
  untagged?: boolean;
  dryRun?: boolean;
}

export interface PruneReport {
  /** The IDs of the models removed. */
  models: string[];
  bytes: number;
  /** The IDs of models whose manifest cannot be read. While there is one, no blob is removed. */
  unreadable?: string[];
}

/** Safe across processes. Every `name` may be any spelling of a tag, an ID or a `name@digest`. */
export interface Store {
  readonly home: string;
  /** The OCI image layout. */
  readonly root: string;

  /** `brief` leaves out the summaries' header maps, and is several times faster in a new process. */
  list(options?: { brief?: boolean }): Promise<StoredModel[]>;
  /** On every inference request's path, so it is cheap while the index is unchanged. */
  find(name: string): Promise<StoredModel | undefined>;
  /** Like `find`, but fails with `model_not_found`. */
  get(name: string): Promise<StoredModel>;
  /** Returns the canonical target. */
  tag(name: string, target: string): Promise<string>;
  remove(name: string, options?: { force?: boolean }): Promise<Removal[]>;
  /** The model's files under their real names, made on first use. */
  bundle(model: StoredModel): Promise<Bundle>;

  /** A blob counts once, however many models and bundles share it. */
  usedBytes(): Promise<number>;
  /** Removes models whose last name has moved on, and whatever no model or running transfer needs. */
  prune(options?: PruneOptions): Promise<PruneReport>;
  /** Removes every model, even when the index cannot be read. */
  purge(): Promise<void>;

  readManifest(id: string): Promise<Uint8Array>;
  blobPath(digest: string): string;
  /** Whether it is here and sound. A large blob is hashed only if its file has changed since it last was. */
  hasBlob(blob: BlobDescriptor): Promise<boolean>;
  /** Spares these blobs, whole or partial, from removal and pruning until disposed or the process dies. */
  hold(digests?: readonly string[]): Promise<Hold>;
  /** Lists a model whose blobs are all present, and moves `name` to it. That may hold the digest it was pulled by. */
  commit(manifest: Uint8Array, name?: string): Promise<StoredModel>;
}
