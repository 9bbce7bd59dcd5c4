import { createWriteStream } from "node:fs";
import { mkdir, mkdtemp, readFile, rename, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { NativePackages } from "../plugins/shared/native/packages.ts";
import { BerthError, messageOf } from "../spec/errors.ts";

const CHUNK_BYTES = 4 * 1024 ** 2;

export interface EmbeddedPackage {
  name: string;
  version: string;
  /** `source` is a zstd file inside the executable. */
  files: { path: string; size: number; source: string }[];
}

/** The native libraries inside the executable. They must be real files to be loaded, so each is unpacked once. */
export function embeddedPackages(packages: readonly EmbeddedPackage[]): NativePackages {
  return {
    has: (name) => packages.some((candidate) => candidate.name === name),
    async open(name, dataDirectory) {
      const embedded = packages.find((candidate) => candidate.name === name);
      if (!embedded)
        throw new BerthError("backend_unavailable", `This build of Berth does not hold ${name}.`);
      const folder = join(dataDirectory, "native", `${name}@${embedded.version}`);
      try {
        if (!(await isWhole(embedded, folder))) await unpack(embedded, folder);
      } catch (error) {
        throw new BerthError(
          "backend_unavailable",
          `Cannot unpack ${name} into ${folder}: ${messageOf(error)}`,
        );
      }
      return folder;
    },
  };
}

async function isWhole({ files }: EmbeddedPackage, folder: string): Promise<boolean> {
  const sizes = await Promise.all(files.map(({ path }) => stat(join(folder, path)).catch(() => undefined)));
  return files.every(({ size }, index) => sizes[index]?.size === size);
}

async function unpack(embedded: EmbeddedPackage, folder: string): Promise<void> {
  const { createZstdDecompress } = await import("node:zlib");
  const { pipeline } = await import("node:stream/promises");
  await mkdir(dirname(folder), { recursive: true, mode: 0o700 });
  const scratch = await mkdtemp(`${folder}.`);
  try {
    for (const { path, source } of embedded.files) {
      await mkdir(dirname(join(scratch, path)), { recursive: true });
      // As a stream, since one file of cuBLAS is over 500 MB.
      const file = createWriteStream(join(scratch, path), { mode: 0o755 });
      await pipeline([await readFile(source)], createZstdDecompress({ chunkSize: CHUNK_BYTES }), file);
    }
    // Another worker may have finished first, and be using its copy.
    if (await isWhole(embedded, folder)) return;
    await rename(scratch, folder).catch(async () => {
      if (await isWhole(embedded, folder)) return;
      await rm(folder, { recursive: true, force: true });
      await rename(scratch, folder);
    });
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
}
