import type { ByteReader } from "../../spec/byte-reader.ts";
import { BerthError } from "../../spec/errors.ts";
import { OLLAMA_FILES } from "../../spec/ollama.ts";
import { type FileRole, PathClaims, roleOfPath, safePath } from "../../spec/paths.ts";
import { withHelpersAside } from "../../spec/weights.ts";
import type { BlobDescriptor, Hold, Store } from "../store/types.ts";
import { addBlob, addFile, type ReadOptions } from "./add-blob.ts";

/** A file of the model: a blob in the store, one that stays elsewhere and has a `reader`, a local file, or text. */
export type PackageFile = {
  /** Its path within the model. */
  path: string;
  /** Left out, the path decides. */
  role?: FileRole;
} & ((BlobDescriptor & { reader?: ByteReader }) | { localPath: string } | { text: string });

export type PlacedFile = PackageFile & { role: FileRole };

const LAYER_ORDER: readonly FileRole[] = ["weights", "projector", "adapter", "template", "other", "license"];

/** A model has one of each. */
export function isSingular(role: FileRole): boolean {
  return role === "template" || role === "projector";
}

/** Other runners read the template layer as Jinja, so a Go template has none, but it takes the same place. */
function useOf({ path, role }: PlacedFile): FileRole {
  return path === OLLAMA_FILES.modelfileTemplate ? "template" : role;
}

/** Lays `given` over `inherited`, and puts the result in an order that depends on nothing else. */
export function arrange(inherited: readonly PlacedFile[], given: readonly PackageFile[]): PlacedFile[] {
  const added = given.map((file) => {
    const path = safePath(file.path, "a file to package");
    return { ...file, path, role: file.role ?? roleOfPath(path) };
  });
  const isReplaced = (old: PlacedFile): boolean =>
    old.role !== "license" &&
    added.some((file) => file.path === old.path || (useOf(file) === useOf(old) && isSingular(useOf(old))));
  const files = withHelpersAside(numberLicenses([...inherited.filter((old) => !isReplaced(old)), ...added]));
  const claims = new PathClaims();
  for (const file of files) claims.claim(file.path, "localPath" in file ? file.localPath : "a file");
  const rank = ({ role }: PlacedFile): number => LAYER_ORDER.indexOf(role);
  return files.sort((a, b) => rank(a) - rank(b) || (a.path < b.path ? -1 : 1));
}

/** No licence gives way to another of the same name: the second becomes `LICENSE.2`. */
function numberLicenses(files: readonly PlacedFile[]): PlacedFile[] {
  const taken = new Set<string>();
  return files.map((file) => {
    let path = file.path;
    for (let copy = 2; file.role === "license" && taken.has(path.toLowerCase()); copy++)
      path = `${file.path}.${copy}`;
    taken.add(path.toLowerCase());
    return { ...file, path };
  });
}

/** Puts a file in the store, under `hold`, unless it is there. */
export async function storeFile(
  store: Store,
  hold: Hold,
  file: PackageFile,
  options?: ReadOptions,
): Promise<BlobDescriptor> {
  if ("localPath" in file) return addFile(store, hold, file.localPath, options);
  if ("text" in file) return addBlob(store, hold, [Buffer.from(file.text)]);
  const blob = { digest: file.digest, size: file.size };
  if (file.reader || (await store.hasBlob(blob))) return blob;
  throw new BerthError("invalid_request", `The blob ${blob.digest} for ${file.path} is not in the store.`);
}
