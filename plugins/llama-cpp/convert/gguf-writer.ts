import { open, statfs } from "node:fs/promises";
import { dirname } from "node:path";
import { BerthError } from "../../../sdk/index.ts";

/** A bare number is written as an unsigned 32-bit integer, so a real one is wrapped. */
export type MetadataValue =
  | string
  | boolean
  | number
  | { float: number }
  | readonly string[]
  | readonly boolean[]
  | Uint8Array
  | Int32Array
  | Float32Array;

/** An undefined value is left out of the file. */
export type Metadata = Record<string, MetadataValue | undefined>;

/** For each type that is converted: its size, and its numbers as a tensor's type and as a file's. */
export const FLOAT_TYPES = {
  F32: { bytes: 4, tensorType: 0, fileType: 0 },
  F16: { bytes: 2, tensorType: 1, fileType: 1 },
  BF16: { bytes: 2, tensorType: 30, fileType: 32 },
} as const;
export type FloatType = keyof typeof FLOAT_TYPES;

export interface OutputTensor {
  name: string;
  /** In PyTorch's order: the length of a row comes last. */
  shape: readonly number[];
  type: FloatType;
  /** Its bytes. A piece is valid only until the next one is asked for. */
  pieces(): Iterable<Uint8Array>;
}

export interface GgufContents {
  metadata: Metadata;
  tensors: readonly OutputTensor[];
}

interface WriteOptions {
  /** Leaves a hole in the file where the tensors would be. */
  headersOnly?: boolean;
  signal: AbortSignal;
  onProgress(done: number, total: number): void;
}

const VERSION = 3;
const ALIGNMENT = 32;
const VALUE_TYPES = { uint8: 0, uint32: 4, int32: 5, float32: 6, boolean: 7, string: 8, array: 9 };

export function float(value: number | null | undefined): { float: number } | undefined {
  return value == null ? undefined : { float: value };
}

export function product(shape: readonly number[]): number {
  return shape.reduce((count, length) => count * length, 1);
}

/** Writes a GGUF file, with one piece of one tensor in memory at a time. Returns its size. */
export async function writeGguf(
  path: string,
  contents: GgufContents,
  options: WriteOptions,
): Promise<number> {
  const header = headerOf(contents);
  const total = contents.tensors.reduce((sum, tensor) => sum + paddedSize(tensor), aligned(header.length));
  if (!options.headersOnly) await requireRoom(path, total);
  await using file = await open(path, "wx");
  let position = 0;
  const write = async (bytes: Uint8Array): Promise<void> => {
    options.signal.throwIfAborted();
    for (let done = 0; done < bytes.length; ) {
      done += (await file.write(bytes, done, bytes.length - done, position + done)).bytesWritten;
    }
    position += bytes.length;
    options.onProgress(position, total);
  };
  await write(header);
  for (const tensor of options.headersOnly ? [] : contents.tensors) {
    position = aligned(position);
    for (const piece of tensor.pieces()) await write(piece);
  }
  await file.truncate(total);
  return total;
}

/** Fails at once, and not after minutes of filling the disk. */
export async function requireRoom(path: string, bytes: number): Promise<void> {
  const { bavail, bsize } = await statfs(dirname(path));
  if (bavail * bsize >= bytes) return;
  const [needed, free] = [bytes, bavail * bsize].map((size) => `${Math.ceil(size / 1024 ** 2)} MiB`);
  throw new BerthError(
    "transfer_failed",
    `The disk that holds Berth's home is too full: the converted model needs ${needed}, and ${free} is free. Free some space (see "berth df") and try again.`,
  );
}

function aligned(size: number): number {
  return Math.ceil(size / ALIGNMENT) * ALIGNMENT;
}

function paddedSize({ shape, type }: OutputTensor): number {
  return aligned(product(shape) * FLOAT_TYPES[type].bytes);
}

function headerOf({ metadata, tensors }: GgufContents): Buffer {
  const entries = Object.entries(metadata).flatMap(([key, value]) =>
    value === undefined ? [] : [Buffer.concat([strings([key]), ...encodeValue(value)])],
  );
  let offset = 0;
  const table = tensors.flatMap((tensor) => {
    const { name, shape, type } = tensor;
    const place = uint64(offset);
    offset += paddedSize(tensor);
    const lengths = shape.toReversed().map(uint64);
    return [strings([name]), uint32(shape.length), ...lengths, uint32(FLOAT_TYPES[type].tensorType), place];
  });
  const start = [Buffer.from("GGUF"), uint32(VERSION), uint64(tensors.length), uint64(entries.length)];
  return Buffer.concat([...start, ...entries, ...table]);
}

function encodeValue(value: MetadataValue): Uint8Array[] {
  if (typeof value === "string") return [uint32(VALUE_TYPES.string), strings([value])];
  if (typeof value === "boolean") return [uint32(VALUE_TYPES.boolean), Uint8Array.of(Number(value))];
  if (typeof value === "number") return [uint32(VALUE_TYPES.uint32), uint32(value)];
  if ("float" in value) return [uint32(VALUE_TYPES.float32), bytesOf(Float32Array.of(value.float))];
  const array = (type: number, items: Uint8Array): Uint8Array[] => [
    uint32(VALUE_TYPES.array),
    uint32(type),
    uint64(value.length),
    items,
  ];
  if (value instanceof Uint8Array) return array(VALUE_TYPES.uint8, value);
  if (value instanceof Int32Array) return array(VALUE_TYPES.int32, bytesOf(value));
  if (value instanceof Float32Array) return array(VALUE_TYPES.float32, bytesOf(value));
  return typeof value[0] === "boolean"
    ? array(VALUE_TYPES.boolean, Uint8Array.from(value as boolean[], Number))
    : array(VALUE_TYPES.string, strings(value as string[]));
}

/** Each after its length, and all in one buffer, since a vocabulary has hundreds of thousands. */
function strings(texts: readonly string[]): Buffer {
  const bytes = Buffer.alloc(texts.reduce((sum, text) => sum + 8 + Buffer.byteLength(text), 0));
  let at = 0;
  for (const text of texts) {
    const length = bytes.write(text, at + 8);
    bytes.writeUInt32LE(length, at);
    at += 8 + length;
  }
  return bytes;
}

export function bytesOf({ buffer, byteOffset, byteLength }: ArrayBufferView): Uint8Array {
  return new Uint8Array(buffer, byteOffset, byteLength);
}

function uint32(value: number): Uint8Array {
  return bytesOf(Uint32Array.of(value));
}

function uint64(value: number): Uint8Array {
  return bytesOf(BigUint64Array.of(BigInt(value)));
}
