import { randomUUID } from "node:crypto";
import { readdirSync } from "node:fs";
import { type FileHandle, mkdir, open, rename, stat, statfs, utimes } from "node:fs/promises";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import * as v from "valibot";
import { enforceCap, namesIn, OWNER_ONLY_DIRECTORY, OWNER_ONLY_FILE, removeAll } from "./entry-files.ts";
import { nameOf, type Piece } from "./pieces.ts";

// A file is the length of its header, the header in JSON, the data, and the data's checksum.
const EXTENSION = ".piece";
const WORD = 4;
const MAX_HEADER_BYTES = 16 * 1024 ** 2;
/** Small enough that summing one holds up a running stream for under a millisecond. */
const CHUNK_BYTES = 2 * 1024 ** 2;
/** Large, since each write may have to wait for a decoding step. A buffer that is never written to takes no RAM. */
const ZEROS_BYTES = 64 * 1024 ** 2;
/** No write takes this long, so an older unfinished file was left by a process that died. */
const ABANDONED_MS = 10 * 60_000;
/** Entries of the first release, which nothing reads any more. */
const OUTDATED = /^[0-9a-f]{24}-[0-9a-f]{24}\./;

const Header = v.object({
  kind: v.picklist(["rows", "checkpoint"]),
  prefix: v.string(),
  start: v.number(),
  tokens: v.array(v.number()),
  bytes: v.number(),
  lasting: v.optional(v.boolean()),
});

/** One model's pieces as files, which other processes may add or delete at any time. */
export class Disk {
  readonly directory: string;
  readonly maxBytes: number;
  readonly #root: string;

  constructor(settings: { directory: string; maxBytes: number }, modelId: string) {
    this.#root = settings.directory;
    this.directory = join(settings.directory, modelId.replace(/^.*:/, ""));
    this.maxBytes = settings.maxBytes;
  }

  #path(name: string): string {
    return join(this.directory, name + EXTENSION);
  }

  /** It blocks, so that requests that arrive together need not wait a step each for their turn. */
  names(scope: string): Set<string> {
    try {
      const files = readdirSync(this.directory).filter(
        (file) => file.startsWith(scope) && file.endsWith(EXTENSION),
      );
      return new Set(files.map((file) => file.slice(0, -EXTENSION.length)));
    } catch {
      return new Set();
    }
  }

  async describe(name: string, scope: string): Promise<Piece> {
    await using file = await open(this.#path(name));
    const text = await readAt(file, WORD, (await dataOffset(file)) - WORD);
    const header = v.parse(Header, JSON.parse(text.toString()));
    const key = { ...header, scope, tokens: Int32Array.from(header.tokens) };
    if (nameOf(key) !== name || header.bytes > (await file.stat()).size) throw new Error("it is damaged");
    return { ...key, name, onDisk: true, write: "never", usedAt: 0, readers: 0 };
  }

  /** The checksum guards against damage, not forgery: only the owner can write here. */
  async read({ name, bytes }: Piece): Promise<Uint8Array> {
    await using file = await open(this.#path(name));
    const offset = await dataOffset(file);
    const data = new Uint8Array(bytes);
    let sum = 0;
    for (let done = 0; done < bytes; ) {
      const { bytesRead } = await file.read(data, done, Math.min(CHUNK_BYTES, bytes - done), offset + done);
      if (bytesRead === 0) throw new Error("it is cut short");
      sum = crc32(data.subarray(done, done + bytesRead), sum);
      done += bytesRead;
    }
    if ((await readAt(file, offset + bytes, WORD)).readUInt32LE() !== sum) throw new Error("it is damaged");
    return data;
  }

  async write({ name, kind, prefix, start, tokens, bytes, lasting }: Piece, data: Uint8Array): Promise<void> {
    const partial = join(this.directory, `${name}.${process.pid}.partial`);
    const header = Buffer.from(JSON.stringify({ kind, prefix, start, tokens: [...tokens], bytes, lasting }));
    try {
      await mkdir(this.directory, { recursive: true, mode: OWNER_ONLY_DIRECTORY });
      {
        await using file = await open(partial, "w", OWNER_ONLY_FILE);
        await file.writeFile(Buffer.concat([wordOf(header.length), header]));
        let sum = 0;
        for (let done = 0; done < bytes; done += CHUNK_BYTES) {
          const chunk = data.subarray(done, done + CHUNK_BYTES);
          sum = crc32(chunk, sum);
          await file.writeFile(chunk);
        }
        await file.writeFile(wordOf(sum));
      }
      await rename(partial, this.#path(name));
    } finally {
      await removeAll([partial]).catch(() => {});
    }
  }

  /**
   * A file of zeros, to be mapped, which goes when it is closed. All of it is written first: a full disk fails a
   * write with an error, but kills a process that touches a mapped page for which it has no room.
   */
  async namelessFile(bytes: number): Promise<FileHandle> {
    await mkdir(this.directory, { recursive: true, mode: OWNER_ONLY_DIRECTORY });
    const { bavail, bsize } = await statfs(this.directory);
    // The pieces that are cut from it need as much again, and other programs need some too.
    if (bavail * bsize < 3 * bytes) throw new Error("the disk is nearly full");
    const path = join(this.directory, `${randomUUID()}.partial`);
    const file = await open(path, "wx+", OWNER_ONLY_FILE);
    try {
      await removeAll([path]);
      const zeros = new Uint8Array(Math.min(bytes, ZEROS_BYTES));
      for (let done = 0; done < bytes; done += zeros.length)
        await file.writeFile(zeros.subarray(0, bytes - done));
      return file;
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  /** Marks a file as used, since the least recently used are deleted first when the cache is full. */
  async touch({ name, usedAt }: Piece): Promise<void> {
    await utimes(this.#path(name), usedAt / 1000, usedAt / 1000).catch(() => {});
  }

  remove(name: string): Promise<void> {
    return removeAll([this.#path(name)]).catch(() => {});
  }

  enforceCap(): Promise<void> {
    return enforceCap(this.#root, this.maxBytes);
  }

  /** Deletes files that can never be used. */
  async sweep(): Promise<void> {
    for (const name of await namesIn(this.directory)) {
      const path = join(this.directory, name);
      const stats = name.endsWith(".partial") ? await stat(path).catch(() => undefined) : undefined;
      if (OUTDATED.test(name) || (stats && Date.now() - stats.mtimeMs > ABANDONED_MS))
        await removeAll([path]);
    }
  }
}

function wordOf(value: number): Buffer {
  const word = Buffer.alloc(WORD);
  word.writeUInt32LE(value);
  return word;
}

async function readAt(file: FileHandle, offset: number, length: number): Promise<Buffer> {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, offset);
  if (bytesRead < length) throw new Error("it is cut short");
  return buffer;
}

async function dataOffset(file: FileHandle): Promise<number> {
  const length = (await readAt(file, 0, WORD)).readUInt32LE();
  if (length > MAX_HEADER_BYTES) throw new Error("it is damaged");
  return WORD + length;
}
