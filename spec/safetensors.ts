import * as v from "valibot";
import { type ByteReader, uint64At, viewOf } from "./byte-reader.ts";
import { BerthError } from "./errors.ts";
import { checkSize, parseJsonDocument } from "./manifest.ts";
import { parseAs } from "./parse.ts";

/** The format's own limit. */
const MAX_HEADER_BYTES = 100_000_000;

const Count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const Tensor = v.object({ dtype: v.string(), shape: v.array(Count), data_offsets: v.tuple([Count, Count]) });
const Header = v.objectWithRest({ __metadata__: v.nullish(v.record(v.string(), v.string())) }, Tensor);

export interface SafetensorsTensor {
  name: string;
  /** Such as `BF16`. */
  dtype: string;
  /** In PyTorch's order: the length of a row comes last. */
  shape: number[];
  /** From the start of the file. */
  offset: number;
  byteSize: number;
}

export interface SafetensorsHeader {
  metadata: Record<string, string>;
  tensors: SafetensorsTensor[];
}

/** Reads the header, and checks that every tensor lies within the file. */
export async function readSafetensorsHeader(reader: ByteReader): Promise<SafetensorsHeader> {
  const damaged = (reason: string): BerthError =>
    new BerthError("invalid_model", `${reader.name} is truncated or is not a safetensors file: ${reason}.`);
  if (reader.size < 8) throw damaged("it is too short to hold a header");
  const length = uint64At(viewOf(await reader.read(0, 8)), 0);
  const dataBytes = reader.size - 8 - length;
  if (dataBytes < 0) throw damaged("its header runs past the end of the file");
  const subject = `safetensors header of ${reader.name}`;
  checkSize(length, subject, MAX_HEADER_BYTES);

  const json = parseJsonDocument(await reader.read(8, length), subject, MAX_HEADER_BYTES);
  const { __metadata__, ...entries } = parseAs(Header, json, subject, "invalid_model");
  const tensors = Object.entries(entries).map(
    ([
      name,
      {
        dtype,
        shape,
        data_offsets: [start, end],
      },
    ]) => {
      if (start > end || end > dataBytes) throw damaged(`tensor ${name.slice(0, 100)} lies outside the file`);
      return { name, dtype, shape, offset: 8 + length + start, byteSize: end - start };
    },
  );
  return { metadata: __metadata__ ?? {}, tensors };
}
