import { describe, expect, test } from "bun:test";
import { readDdufEntries } from "../../spec/dduf.ts";
import { readGgufHeader } from "../../spec/gguf/header.ts";
import { readSafetensorsHeader } from "../../spec/safetensors.ts";
import { PIPELINE_FILES, readerOf, sampleDduf, sampleSafetensors } from "../support/artifacts.ts";
import { buildGguf, sampleGguf } from "../support/gguf-writer.ts";

describe("GGUF", () => {
  const read = (bytes, options) => readGgufHeader(readerOf(bytes, "m.gguf"), options);

  test("reads every kind of value, and where each tensor lies", async () => {
    const data = new Float32Array([1, 2, 3, 4, 5, 6]);
    const bytes = buildGguf({
      metadata: {
        text: "é",
        yes: true,
        half: 0.5,
        heads: [8, 4],
        big: { type: "u64", value: 2 ** 40 },
        low: { type: "i64", value: -3 },
      },
      tensors: [
        { name: "q", shape: [64, 2], type: "Q8_0", data: new Uint8Array(136) },
        { name: "f", shape: [3, 2], data },
      ],
    });
    const { metadata, tensors } = await read(bytes);
    expect({ ...metadata }).toEqual({
      text: "é",
      yes: true,
      half: 0.5,
      heads: [8, 4],
      big: 2 ** 40,
      low: -3,
    });
    expect(tensors).toMatchObject([
      { type: "Q8_0", byteSize: 136 },
      { type: "F32", shape: [3, 2], byteSize: 24 },
    ]);
    expect(bytes.subarray(tensors[1].offset, tensors[1].offset + 24)).toEqual(Buffer.from(data.buffer));
  });

  test("skips a vocabulary that spans several windows unless asked for it", async () => {
    const tokens = ["\ufeff", ...Array.from({ length: 60_000 }, (_, index) => `token${index}`)];
    const bytes = sampleGguf({ metadata: { "tokenizer.ggml.tokens": tokens, after: "end" } });
    const lean = await read(bytes);
    expect(lean.metadata["tokenizer.ggml.tokens"]).toBeUndefined();
    expect([lean.arrayLengths["tokenizer.ggml.tokens"], lean.metadata.after]).toEqual([60_001, "end"]);
    expect((await read(bytes, { vocabulary: true })).metadata["tokenizer.ggml.tokens"]).toEqual(tokens);
  });

  test("a tensor type from the future is sized by its room", async () => {
    const { tensors } = await read(
      buildGguf({ tensors: [{ name: "n", shape: [7], type: 200, data: new Uint8Array(64) }] }),
    );
    expect(tensors).toMatchObject([{ type: "200", byteSize: 64 }]);
  });

  test("a file cut anywhere is reported as truncated", async () => {
    const bytes = sampleGguf({ bytes: 64 });
    for (let length = 0; length < bytes.length; length++) {
      await expect(read(bytes.subarray(0, length))).rejects.toThrow("m.gguf is truncated");
    }
  });

  test.each([
    [8, "tensors, over the limit"],
    [16, "metadata keys, over the limit"],
    [24, "bytes in one string, over the limit"],
  ])("a huge count at byte %d names its limit", async (offset, message) => {
    const bytes = sampleGguf();
    bytes.writeBigUInt64LE(2n ** 60n, offset);
    await expect(read(bytes)).rejects.toThrow(message);
  });

  test("refuses a zero alignment and a file of another kind", async () => {
    await expect(read(sampleGguf({ metadata: { "general.alignment": 0 } }))).rejects.toThrow("power of two");
    await expect(read(Buffer.from("<html>Not Found</html>"))).rejects.toThrow('does not start with "GGUF"');
  });
});

describe("safetensors", () => {
  test("reads tensors and metadata", async () => {
    expect(await readSafetensorsHeader(readerOf(sampleSafetensors()))).toEqual({
      metadata: { format: "pt" },
      tensors: [
        {
          name: "weight",
          dtype: "F16",
          shape: [4, 8],
          offset: sampleSafetensors().length - 64,
          byteSize: 64,
        },
      ],
    });
  });

  test("refuses a cut file and a Git LFS pointer", async () => {
    await expect(readSafetensorsHeader(readerOf(sampleSafetensors().subarray(0, -1)))).rejects.toThrow(
      "outside the file",
    );
    const pointer = Buffer.from("version https://git-lfs.github.com/spec/v1\n");
    await expect(readSafetensorsHeader(readerOf(pointer))).rejects.toThrow("not a safetensors file");
  });
});

describe("DDUF", () => {
  test.each([false, true])("lists and reads entries (zip64: %p)", async (zip64) => {
    const entries = await readDdufEntries(readerOf(sampleDduf(PIPELINE_FILES, { zip64 })));
    expect(entries.map(({ name }) => name)).toEqual(Object.keys(PIPELINE_FILES));
    expect(await entries[2].read(0, entries[2].size)).toEqual(Object.values(PIPELINE_FILES)[2]);
  });

  test.each([
    [sampleDduf({ "a.json": {} }), "no model_index.json"],
    [sampleDduf({ ...PIPELINE_FILES, "../x": "" }), "points outside"],
    [sampleDduf().subarray(0, 500), "truncated"],
  ])("refuses a broken one (%#)", (bytes, message) =>
    expect(readDdufEntries(readerOf(bytes))).rejects.toThrow(message),
  );
});
