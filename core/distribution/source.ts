import type { ByteReader } from "../../spec/byte-reader.ts";
import type { ArchiveEncoding } from "../../spec/layers.ts";
import type { FileRole } from "../../spec/paths.ts";
import type { Description } from "../store/describe.ts";
import type { Hold, Store, StoredModel } from "../store/types.ts";
import type { NamedBlob } from "./copy.ts";
import type { HttpResponse } from "./http/types.ts";
import type { Published } from "./signing/referrers.ts";

/** One of a model's files, or an archive of some. Hugging Face gives no digest for a small one. */
export interface RemoteFile extends Partial<NamedBlob> {
  path: string;
  role: FileRole;
  size: number;
  archive?: ArchiveEncoding;
}

/** One of the models under a name, such as a quantisation. */
export interface RemoteVariant<File = RemoteFile> {
  /** As `pull` takes it. */
  name: string;
  format?: string;
  quantization?: string;
  /** Shards are in order. */
  files: readonly File[];
}

/** A store for small files, and what keeps them there. */
export interface ScratchStore {
  store: Store;
  hold: Hold;
}

/** A model in a registry or on a hub. */
export interface RemoteSource {
  blobs: readonly NamedBlob[];
  files: readonly RemoteFile[];
  /** Where its signatures would be. Hugging Face has no such place. */
  published?: Published;
  /** All that its repository offers, where that is known. */
  variants(): RemoteVariant[];
  /** Lists the model, once its blobs are in the store. */
  commit(store: Store, tag: string | undefined): Promise<StoredModel>;
  /** Its manifest, with no weights fetched. Any blob of it that is not among `blobs` is left in `scratch`. */
  manifest(scratch: ScratchStore, readerOf: (file: RemoteFile) => ByteReader): Promise<Uint8Array>;
  /** What can be said of it without its weights. With `readerOf`, their headers make up for a bare config. */
  describe(readerOf?: (file: RemoteFile) => ByteReader): Promise<Description & { id: string }>;
  /** Asks for a blob or a file, and leaves a 416 to the caller. */
  open(blob: Partial<NamedBlob>, headers: Record<string, string>, signal: AbortSignal): Promise<HttpResponse>;
}
