import { closeSync, openSync, readSync } from "node:fs";
import { basename } from "node:path";
import { BerthError, readSafetensors, type SafetensorsTensor } from "../../../sdk/index.ts";
import { bytesOf, FLOAT_TYPES, type FloatType, type OutputTensor, product } from "./gguf-writer.ts";
import { Unconvertible } from "./unconvertible.ts";

/** How much of a tensor is in memory at a time. */
const PIECE_BYTES = 4 * 1024 ** 2;

/** A tensor in a safetensors file. */
export interface SourceTensor extends SafetensorsTensor {
  path: string;
}

/** For each place in the output, the place in the source that fills it. */
export type Permutation = (index: number) => number;

export interface Edit {
  /** A vector counts as one column. */
  rows?: Permutation;
  columns?: Permutation;
  /** Applied to every number, which makes the tensor F32. */
  value?: (value: number) => number;
}

/** How a tensor is made: from the rows of one source, or from those of several alike, one after another. */
export interface TensorRecipe extends Edit {
  name: string;
  shape: number[];
  sources: SourceTensor[];
  /** Makes it F32 whatever its sources are. */
  widens?: boolean;
}

export async function readSourceTensors(paths: readonly string[]): Promise<SourceTensor[]> {
  const tensors: SourceTensor[] = [];
  for (const path of paths) {
    for (const tensor of (await readSafetensors(path)).tensors) tensors.push({ ...tensor, path });
  }
  return tensors;
}

export function outputOf(recipe: TensorRecipe): OutputTensor {
  const [stored = "F32", ...others] = new Set(recipe.sources.map(floatTypeOf));
  const type = recipe.widens || recipe.value || others.length > 0 ? "F32" : stored;
  return {
    name: recipe.name,
    shape: recipe.shape,
    type,
    *pieces() {
      for (const source of recipe.sources) {
        const from = floatTypeOf(source);
        for (const piece of readRows(source, recipe)) {
          if (type === from && !recipe.value) yield piece;
          else yield bytesOf(recipe.value ? floatsOf(piece, from).map(recipe.value) : floatsOf(piece, from));
        }
      }
    },
  };
}

function floatTypeOf({ name, dtype, shape, byteSize, path }: SourceTensor): FloatType {
  if (!Object.hasOwn(FLOAT_TYPES, dtype))
    throw new Unconvertible(`its tensor ${name} is ${dtype}, and only F32, F16 and BF16 are converted`);
  const type = dtype as FloatType;
  if (product(shape) * FLOAT_TYPES[type].bytes === byteSize) return type;
  throw new BerthError(
    "invalid_model",
    `${basename(path)} is damaged: ${name} has the wrong size for its shape.`,
  );
}

function* readRows(
  source: SourceTensor,
  { shape, sources, rows, columns }: TensorRecipe,
): Generator<Uint8Array> {
  const { bytes } = FLOAT_TYPES[floatTypeOf(source)];
  const width = shape.length > 1 ? (shape.at(-1) ?? 1) : 1;
  const rowBytes = width * bytes;
  const rowCount = product(shape) / width / sources.length;
  const sourceRow = rows ?? ((row) => row);
  const rowsAtOnce = Math.min(rowCount, Math.ceil(PIECE_BYTES / rowBytes));
  const buffer = new Uint8Array(rowsAtOnce * rowBytes);
  const file = openSync(source.path, "r");
  try {
    for (let first = 0; first < rowCount; first += rowsAtOnce) {
      const end = Math.min(rowCount, first + rowsAtOnce);
      for (let row = first, run = 1; row < end; row += run, run = 1) {
        // Rows that follow each other in the source are read together.
        while (row + run < end && sourceRow(row + run) === sourceRow(row) + run) run++;
        const [from, length] = [sourceRow(row) * rowBytes, run * rowBytes];
        const isInside = from >= 0 && from + length <= source.byteSize;
        if (
          !isInside ||
          readSync(file, buffer, (row - first) * rowBytes, length, source.offset + from) < length
        )
          throw new BerthError(
            "invalid_model",
            `The tensor ${source.name} is smaller than config.json says.`,
          );
      }
      const piece = buffer.subarray(0, (end - first) * rowBytes);
      if (columns)
        reorderColumns(
          piece,
          bytes,
          Int32Array.from({ length: width }, (_, at) => columns(at)),
        );
      yield piece;
    }
  } finally {
    closeSync(file);
  }
}

function reorderColumns(piece: Uint8Array, bytes: number, order: Int32Array): void {
  const length = piece.length / bytes;
  const items =
    bytes === 2 ? new Uint16Array(piece.buffer, 0, length) : new Uint32Array(piece.buffer, 0, length);
  for (let start = 0; start < length; start += order.length) {
    const row = items.slice(start, start + order.length);
    for (let at = 0; at < order.length; at++) items[start + at] = row[order[at] as number] as number;
  }
}

function floatsOf({ buffer, length }: Uint8Array, type: FloatType): Float32Array {
  if (type === "F32") return new Float32Array(buffer, 0, length / 4);
  if (type === "F16") return new Float32Array(new Float16Array(buffer, 0, length / 2));
  // A BF16 number is the upper half of the same number in F32.
  return new Float32Array(
    new Uint32Array(new Uint16Array(buffer, 0, length / 2)).map((bits) => bits << 16).buffer,
  );
}
