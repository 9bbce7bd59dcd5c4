import { constants } from "node:fs";
import { copyFile, type FileHandle, mkdir, open, rename, rm, stat } from "node:fs/promises";
import { release } from "node:os";
import { basename, join } from "node:path";
import type { Koffi } from "../../shared/native/ffi.ts";

/** That of macOS 14. */
const MIN_DARWIN = 23;
const SYSTEMS = "Ubuntu 22.04, Debian 12, RHEL 9 or later";

/** The GPU backends' one use of a libstdc++ newer than RHEL 9's: `std::condition_variable::wait`. */
const NEWER = {
  symbol: "_ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE",
  version: "GLIBCXX_3.4.30",
};
/** Its earlier version differs only for a thread that is cancelled while it waits, and ggml cancels none. */
const OLDER_VERSION = "GLIBCXX_3.4.11";
const VERSION_NEEDS_SECTION = 0x6ffffffe;

/** What this system lacks, if that is why the loader gave `cause`. */
export function missingMinimum(
  cause: string,
  system = { platform: process.platform, release: release() },
): string | undefined {
  if (system.platform === "darwin" && Number.parseInt(system.release, 10) < MIN_DARWIN)
    return "it needs macOS 14 or later";
  const inContainer = `Use ${SYSTEMS}, or a container of one`;
  if (/GLIBC_[\d.]+' not found/.test(cause)) return `it needs glibc 2.34 or later. ${inContainer}`;
  if (/(GLIBCXX|CXXABI)_[\d.]+' not found/.test(cause)) {
    const path = process.env.LD_LIBRARY_PATH ? ", and check LD_LIBRARY_PATH for an older copy" : "";
    return `it needs a libstdc++ with GLIBCXX_3.4.29, from GCC 11 or later. ${inContainer}${path}`;
  }
  if (/libstdc\+\+\.so\.6: cannot open/.test(cause))
    return "it needs libstdc++. Install libstdc++6, or libstdc++ on RHEL";
  return undefined;
}

export function lacksNewerSymbol(koffi: Koffi): boolean {
  const system = koffi.load(null);
  const LAZY = 1;
  const library = system.func("void *dlopen(const char *, int)")("libstdc++.so.6", LAZY);
  return (
    system.func("void *dlvsym(void *, const char *, const char *)")(library, NEWER.symbol, NEWER.version) ===
    null
  );
}

/** A copy of a GPU backend, made once under `dataDirectory`, that asks for the older version of that symbol. */
export async function forOlderSystem(library: string, dataDirectory: string): Promise<string> {
  const { size } = await stat(library);
  const folder = join(dataDirectory, "native", "older-libstdc++");
  const path = join(folder, `${size}-${basename(library)}`);
  if ((await stat(path).catch(() => undefined))?.size === size) return path;
  const scratch = `${path}.${process.pid}`;
  await mkdir(folder, { recursive: true, mode: 0o700 });
  try {
    await copyFile(library, scratch, constants.COPYFILE_FICLONE);
    await using file = await open(scratch, "r+");
    await lowerVersion(file);
    await rename(scratch, path);
  } finally {
    await rm(scratch, { force: true });
  }
  return path;
}

/** An ELF file names each version that it needs once, beside a hash of the name. The two names are as long. */
async function lowerVersion(file: FileHandle): Promise<void> {
  const read = async (at: number, length: number): Promise<Buffer> =>
    (await file.read(Buffer.alloc(length), 0, length, at)).buffer;
  const header = await read(0, 64);
  const table = await read(Number(header.readBigUInt64LE(40)), 64 * header.readUInt16LE(60));
  const sections = Array.from({ length: table.length / 64 }, (_, index) => ({
    type: table.readUInt32LE(64 * index + 4),
    at: Number(table.readBigUInt64LE(64 * index + 24)),
    size: Number(table.readBigUInt64LE(64 * index + 32)),
    link: table.readUInt32LE(64 * index + 40),
  }));
  const needs = sections.find(({ type }) => type === VERSION_NEEDS_SECTION);
  const names = needs && sections[needs.link];
  if (!needs || !names) return;
  const entries = await read(needs.at, needs.size);
  for (let at = 0; at < entries.length; at += 16) {
    if (entries.readUInt32LE(at) !== hashOf(NEWER.version)) continue;
    entries.writeUInt32LE(hashOf(OLDER_VERSION), at);
    await file.write(entries, at, 4, needs.at + at);
    await file.write(OLDER_VERSION, names.at + entries.readUInt32LE(at + 8));
  }
}

/** The System V hash of a name. */
function hashOf(name: string): number {
  return Buffer.from(name).reduce((hash, byte) => {
    const shifted = (hash << 4) + byte;
    return (shifted ^ ((shifted >>> 24) & 0xf0)) & 0x0fffffff;
  }, 0);
}
