import { join } from "node:path";
import { withFileReader } from "../../sdk/file-reader.ts";
import type { ByteReader } from "../../spec/byte-reader.ts";
import { hexOf } from "../../spec/digest.ts";
import { BerthError } from "../../spec/errors.ts";
import { homePaths } from "../config/home.ts";
import { heldRanges, type PartialBlob } from "../store/ingest/partial.ts";
import type { ByteRange } from "../store/ingest/ranges.ts";
import type { BlobDescriptor } from "../store/types.ts";
import type { NamedBlob } from "./copy.ts";
import { expectSuccess } from "./http/responses.ts";
import { retrying, TransientError } from "./http/retry.ts";
import type { Session } from "./session.ts";
import type { RemoteFile, RemoteSource, RemoteVariant } from "./source.ts";

export type ReadableVariant = RemoteVariant<RemoteFile & { reader: ByteReader }>;

/** A header with a large vocabulary has 16 MiB. Larger steps would save round trips and overshoot by more. */
const MAX_STEP_BYTES = 2 << 20;
/** How much of a start is kept, and how far a server that ignores ranges is read. */
const MAX_START_BYTES = 32 << 20;

/** Reads parts of a remote model's files. What it has of each file's start, it keeps. */
export class RemoteReader {
  private readonly starts = new Map<string, Buffer>();
  private keep?: (file: RemoteFile, offset: number, bytes: Uint8Array) => Promise<void>;

  constructor(
    private readonly source: RemoteSource,
    private readonly session: Session,
  ) {}

  readonly of = (file: RemoteFile): ByteReader => ({
    name: file.path,
    size: file.size,
    read: (offset, length) => this.read(file, offset, length),
  });

  readable(variant: RemoteVariant): ReadableVariant {
    return { ...variant, files: variant.files.map((file) => ({ ...file, reader: this.of(file) })) };
  }

  /** Runs `work`, and writes what it reads of a blob into that blob's download, so that nothing comes twice. */
  async feeding(
    partial: PartialBlob,
    report: (bytes: number) => void,
    work: () => Promise<void>,
  ): Promise<void> {
    this.keep = async ({ digest }, offset, bytes) => {
      if (digest !== partial.blob.digest) return;
      for (const [from, to] of partial.missing([offset, offset + bytes.length])) {
        await partial.write(from, bytes.subarray(from - offset, to - offset));
      }
      report(partial.heldBytes);
    };
    await work().finally(() => {
      this.keep = undefined;
    });
  }

  private async read(file: RemoteFile, offset: number, length: number): Promise<Uint8Array> {
    const key = file.digest ?? file.path;
    const end = offset + length;
    if (file.digest && !this.starts.has(key)) {
      this.starts.set(
        key,
        await heldStart(this.session.config.home, { digest: file.digest, size: file.size }),
      );
    }
    let start = this.starts.get(key) ?? Buffer.alloc(0);
    if (offset > start.length + MAX_STEP_BYTES || end > MAX_START_BYTES) return this.fetch(file, offset, end);
    if (end > start.length) {
      const ahead = Math.min(file.size, Math.max(end, start.length + Math.min(start.length, MAX_STEP_BYTES)));
      start = Buffer.concat([start, await this.fetch(file, start.length, ahead)]);
      this.starts.set(key, start);
    }
    return start.subarray(offset, end);
  }

  private async fetch(file: RemoteFile, from: number, to: number): Promise<Buffer> {
    const { session } = this;
    const bytes = Buffer.alloc(to - from);
    let position = from;
    const attempt = async (): Promise<void> => {
      const chunks = readRange(this.source, file, [position, to], session.signal);
      for await (const chunk of session.pace(chunks, session.signal)) {
        bytes.set(chunk, position - from);
        await this.keep?.(file, position, chunk);
        position += chunk.length;
      }
    };
    await retrying(session, attempt, () => position);
    return bytes;
  }
}

/** Exactly these bytes of a file, in as many requests as the server makes of it. */
export async function* readRange(
  source: RemoteSource,
  file: Partial<NamedBlob> & { path?: string },
  [position, end]: ByteRange,
  signal: AbortSignal,
): AsyncGenerator<Uint8Array> {
  const label = file.path ?? file.name ?? file.digest;
  while (position < end) {
    const asked = position;
    const headers = { "accept-encoding": "identity", range: `bytes=${asked}-${end - 1}` };
    const response = await expectSuccess(await source.open(file, headers, signal));
    let at = Number(/^bytes (\d+)-/.exec(response.header("content-range") ?? "")?.[1] ?? 0);
    if (at > asked || asked - at > MAX_START_BYTES) {
      response.discard();
      throw new BerthError("transfer_failed", `${response.url.host} does not serve parts of ${label}.`);
    }
    for await (const chunk of response.body) {
      const wanted = chunk.subarray(position - at, end - at);
      if (wanted.length > 0) yield wanted;
      position += wanted.length;
      at += chunk.length;
      // Leaving a body that is about to end would cost its connection.
      if (at > end) break;
    }
    if (position === asked) throw new TransientError(`${response.url.host} ended ${label} early`);
  }
}

/** What an interrupted pull has left of a blob's start. */
async function heldStart(home: string, blob: BlobDescriptor): Promise<Buffer> {
  const [[from, to] = [0, 0]] = await heldRanges(home, blob);
  const length = from === 0 ? Math.min(to, MAX_START_BYTES) : 0;
  const path = join(homePaths(home).partial, hexOf(blob.digest));
  return Buffer.from(await withFileReader(path, (file) => file.read(0, length)).catch(() => []));
}
