import { createHash } from "node:crypto";
import type { ByteReader } from "../../../spec/byte-reader.ts";
import { PIPELINE_INDEX } from "../../../spec/dduf.ts";
import { DIGEST_PATTERN, digestOf } from "../../../spec/digest.ts";
import { BerthError } from "../../../spec/errors.ts";
import { checkSize, MAX_CONFIG_BYTES } from "../../../spec/manifest.ts";
import { roleOfPath } from "../../../spec/paths.ts";
import { displayName, type Reference, remoteName } from "../../../spec/reference.ts";
import { formatBytes } from "../../../spec/units.ts";
import { addBlob } from "../../packaging/add-blob.ts";
import { arrange } from "../../packaging/files.ts";
import { buildManifest, type PackageFile, packageModel } from "../../packaging/index.ts";
import type { NamedBlob } from "../copy.ts";
import { expectSuccess, jsonOrUndefined } from "../http/responses.ts";
import { retrying, TransientError } from "../http/retry.ts";
import { eachAtOnce } from "../pacing.ts";
import type { Session } from "../session.ts";
import type { RemoteFile, RemoteSource, ScratchStore } from "../source.ts";
import type { Hub, HubFile, HubSnapshot } from "./hub.ts";
import { type Selection, selectFiles, tagsOf } from "./select.ts";

interface Checkout {
  hub: Hub;
  snapshot: HubSnapshot;
  files: HubFile[];
  session: Session;
}

/** A Hub repository as a model. Its large files are blobs as they stand, and the manifest is made here. */
export async function hubSource(reference: Reference, hub: Hub, session: Session): Promise<RemoteSource> {
  if (reference.digest) {
    const advice = "Name a commit instead, as in hf.co/org/repo:Q4_K_M@1a2b3c4.";
    throw new BerthError("invalid_request", `Hugging Face has no digests to pull by. ${advice}`);
  }

  const snapshot = await hub.snapshot(reference.spelling ?? reference.repository, reference.revision);
  const listed = new Map(snapshot.files.map((file) => [file.path, file]));
  const components = await componentsOf({ hub, snapshot, session });
  const select = (tag: string): Selection =>
    selectFiles(snapshot.repository, [...listed.keys()], tag, components);
  const filesOf = ({ paths }: Selection): HubFile[] => paths.flatMap((path) => listed.get(path) ?? []);
  const chosen = select(reference.tag ?? "latest");
  const { format, quantization, paths } = chosen;
  const files = filesOf(chosen);
  const large = files.flatMap((file) => largeBlobOf(file) ?? []);
  // The Hub masks the checksums of a repository that we may not read.
  if (!large.every(({ digest }) => DIGEST_PATTERN.test(digest))) throw hub.gated(snapshot.repository);

  return {
    blobs: [...new Map(large.map((blob) => [blob.digest, blob])).values()],
    files: files.map(remoteFileOf),
    variants: () =>
      tagsOf([...listed.keys()], components).flatMap((tag) => {
        try {
          const selection = select(tag);
          const name = displayName(remoteName({ ...reference, tag }));
          const { format, quantization } = selection;
          return [{ name, format, quantization, files: filesOf(selection).map(remoteFileOf) }];
        } catch {
          // One whose upload is unfinished is not on offer.
          return [];
        }
      }),
    open: ({ name = "" }, headers, signal) =>
      hub.openFile(snapshot, listed.get(name) as HubFile, headers, signal),
    async commit(store, tag) {
      await using hold = await store.hold();
      const added = await withSmallFiles({ hub, snapshot, files, session }, { store, hold });
      return await packageModel(store, { files: added, tag, created: snapshot.modified });
    },
    async manifest({ store, hold }, readerOf) {
      const added = await withSmallFiles({ hub, snapshot, files, session }, { store, hold }, readerOf);
      return buildManifest(store, hold, arrange([], added), {
        flavour: "docker",
        created: snapshot.modified,
      });
    },
    async describe() {
      const sizeOf = (some: HubFile[]): number =>
        some.reduce((sum, file) => sum + (file.lfs ?? file).size, 0);
      const weights = sizeOf(files.filter(({ path }) => roleOfPath(path) === "weights"));
      return {
        // The real ID depends on the files' headers, so this one only tells selections apart.
        id: digestOf([snapshot.commit, ...paths].join("\n")),
        created: Math.floor(snapshot.modified.getTime() / 1000),
        size: sizeOf(files),
        summary: { format, quantization, size: formatBytes(weights) },
      };
    },
  };
}

function remoteFileOf(file: HubFile): RemoteFile {
  const { path, size } = file;
  return { path, name: path, role: roleOfPath(path), size, ...largeBlobOf(file) };
}

/** The folders that a diffusers pipeline loads. */
async function componentsOf(checkout: Omit<Checkout, "files">): Promise<string[] | undefined> {
  const { snapshot, session } = checkout;
  const file = snapshot.files.find(({ path }) => path === PIPELINE_INDEX);
  if (!file || file.lfs) return undefined;
  checkSize(file.size, `file ${PIPELINE_INDEX}`, MAX_CONFIG_BYTES);
  const chunks = await retrying(session, () => Array.fromAsync(gitFile(checkout, file, session.signal)));
  const entries = Object.entries(Object(jsonOrUndefined(Buffer.concat(chunks))));
  const folders = entries.filter(([, value]) => Array.isArray(value) && value[0]).map(([name]) => name);
  return folders.length > 0 ? folders : undefined;
}

function largeBlobOf({ lfs, path }: HubFile): NamedBlob | undefined {
  return lfs ? { digest: `sha256:${lfs.oid}`, size: lfs.size, name: path } : undefined;
}

/** Stores the small files, whose SHA-256 the Hub does not give. With `readerOf`, the large ones stay where they are. */
async function withSmallFiles(
  checkout: Checkout,
  { store, hold }: ScratchStore,
  readerOf?: (file: RemoteFile) => ByteReader,
): Promise<PackageFile[]> {
  const { session } = checkout;
  const files: PackageFile[] = [];
  await eachAtOnce(
    checkout.files,
    { limit: session.tuning.connections, signal: session.signal },
    async (file, signal) => {
      const { digest, size } =
        largeBlobOf(file) ??
        (await retrying(session.until(signal), () => addBlob(store, hold, gitFile(checkout, file, signal))));
      files.push({
        path: file.path,
        digest,
        size,
        reader: file.lfs ? readerOf?.(remoteFileOf(file)) : undefined,
      });
    },
  );
  return files;
}

/** A file's bytes, which fail at their end unless they have the ID that git gave them. */
async function* gitFile(
  { hub, snapshot, session }: Omit<Checkout, "files">,
  file: HubFile,
  signal: AbortSignal,
): AsyncGenerator<Uint8Array> {
  const response = await expectSuccess(await hub.openFile(snapshot, file, {}, signal));
  const hash = createHash(file.oid.length === 64 ? "sha256" : "sha1").update(`blob ${file.size}\0`);
  let size = 0;
  for await (const chunk of session.pace(response.body, signal)) {
    hash.update(chunk);
    size += chunk.length;
    if (size > file.size) break;
    yield chunk;
  }
  if (hash.digest("hex") !== file.oid)
    throw new TransientError(`Digest mismatch: ${file.path} is not ${file.oid}`);
}
