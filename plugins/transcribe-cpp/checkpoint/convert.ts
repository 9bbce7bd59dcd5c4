// Writes a Whisper checkpoint of transformers in whisper.cpp's file format, which transcribe.cpp reads.
import { open, readFile } from "node:fs/promises";
import { join } from "node:path";
import * as v from "valibot";
import { BerthError, type ConvertContext, type Model, readSafetensors } from "../../../sdk/index.ts";
import { FREQUENCY_BINS, melFilters } from "./mel-filters.ts";

const MAGIC = 0x67676d6c;
const GGML_TYPE = { f32: 0, f16: 1 } as const;

const Size = v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(2 ** 20));
/** In the order of the file's header. `d_model` is in it twice, for the encoder and for the decoder. */
const HEADER = [
  ...["vocab_size", "max_source_positions", "d_model", "encoder_attention_heads", "encoder_layers"],
  ...["max_target_positions", "d_model", "decoder_attention_heads", "decoder_layers", "num_mel_bins"],
];
const Config = v.object(Object.fromEntries(HEADER.map((key) => [key, Size])));
// `v.record` would drop the token "constructor".
const Vocabulary = v.custom<Record<string, number>>((value) => typeof value === "object" && value !== null);

/** From transformers' names of tensors to OpenAI's own, applied in order. */
const RENAMES: readonly (readonly [string | RegExp, string])[] = [
  [/^model\./, ""],
  [/^(en|de)coder\.embed_positions\.weight$/, "$1coder.positional_embedding"],
  ["embed_tokens", "token_embedding"],
  [/^encoder\.layer_norm/, "encoder.ln_post"],
  [/^decoder\.layer_norm/, "decoder.ln"],
  [".layers.", ".blocks."],
  ["final_layer_norm", "mlp_ln"],
  ["_layer_norm", "_ln"],
  ["self_attn", "attn"],
  ["encoder_attn", "cross_attn"],
  ["q_proj", "query"],
  ["k_proj", "key"],
  ["v_proj", "value"],
  ["out_proj", "out"],
  ["fc1", "mlp.0"],
  ["fc2", "mlp.2"],
];

const AS_FLOATS: Readonly<Record<string, (bytes: ArrayBuffer) => ArrayLike<number>>> = {
  F32: (bytes) => new Float32Array(bytes),
  F16: (bytes) => new Float16Array(bytes),
  BF16: (bytes) => new Float32Array(Uint32Array.from(new Uint16Array(bytes), (half) => half << 16).buffer),
};

const integers = (...values: number[]): Uint8Array => new Uint8Array(Int32Array.from(values).buffer);

export async function convertWhisper({
  model,
  outputDirectory,
  headersOnly,
  onProgress,
}: ConvertContext): Promise<void> {
  const config = await readJson(model, "config.json", Config);
  const tensors = await tensorsOf(model);
  const bands = config.num_mel_bins as number;

  await using output = await open(join(outputDirectory, "whisper.bin"), "w");
  // Sizing a load needs only the length of the file.
  if (headersOnly)
    return output.truncate(tensors.reduce((sum, { count, isHalf }) => sum + count * (isHalf ? 2 : 4), 0));
  const tokens = await textTokens(model);
  const write = (...pieces: Uint8Array[]): Promise<void> => output.writeFile(Buffer.concat(pieces));
  await write(
    integers(MAGIC, ...HEADER.map((key) => config[key] as number), GGML_TYPE.f16, bands, FREQUENCY_BINS),
    new Uint8Array(melFilters(bands).buffer),
    integers(tokens.length),
    Buffer.concat(tokens.flatMap((token) => [integers(token.length), token])),
  );
  for (const [index, { path, dtype, shape, offset, name, count, isHalf }] of tensors.entries()) {
    const asFloats = AS_FLOATS[dtype];
    if (!asFloats) throw invalid(model, `its tensor ${name} is ${dtype}, and not F32, F16 or BF16`);
    await using input = await open(path);
    const bytes = new Uint8Array(count * (dtype === "F32" ? 4 : 2));
    await input.read(bytes, 0, bytes.length, offset);
    const values = new (isHalf ? Float16Array : Float32Array)(asFloats(bytes.buffer));
    const sides = /conv\d\.bias$/.test(name) ? [1, ...shape] : shape.toReversed();
    const label = Buffer.from(name);
    await write(integers(sides.length, label.length, GGML_TYPE[isHalf ? "f16" : "f32"], ...sides), label);
    await output.writeFile(new Uint8Array(values.buffer));
    onProgress(index + 1, tensors.length);
  }
}

async function tensorsOf(model: Model) {
  const files = model.files.filter(({ role }) => role === "weights");
  // Some repositories hold the weights a second time, as `model.fp32-00001-of-00002.safetensors`.
  const plain = files.filter(({ path }) => !/\.(fp|bf)\d\d[-.]/.test(path));
  const paths = (plain.length > 0 ? plain : files).map(({ path }) => join(model.directory, path));
  const headers = await Promise.all(paths.map((path) => readSafetensors(path)));
  const tensors = headers.flatMap((header, index) =>
    header.tensors.map((tensor) => ({ ...tensor, path: paths[index] as string })),
  );
  if (!tensors.some(({ name }) => name.endsWith("decoder.embed_tokens.weight")))
    throw invalid(model, "its tensors do not have the names that transformers gives them");
  // The output matrix is the embedding again.
  return tensors
    .filter(({ name }) => name !== "proj_out.weight")
    .map((tensor) => ({
      ...tensor,
      count: tensor.shape.reduce((product, side) => product * side, 1),
      // OpenAI trained and released the matrices in 16 bits, so this loses nothing of theirs.
      isHalf: tensor.shape.length > 1 && !tensor.name.includes("embed_positions"),
      name: RENAMES.reduce((name, [from, to]) => name.replace(from, to), tensor.name),
    }));
}

/** The bytes of each token. The library knows the special ones, which follow, by their place. */
async function textTokens(model: Model): Promise<Buffer[]> {
  const vocabulary = model.files.some(({ path }) => path === "vocab.json")
    ? await readJson(model, "vocab.json", Vocabulary)
    : (await readJson(model, "tokenizer.json", v.object({ model: v.object({ vocab: Vocabulary }) }))).model
        .vocab;
  // GPT-2 spells a byte as itself where that is printable, and numbers the other bytes from U+0100.
  const isPrintable = (byte: number): boolean => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
  const others = Array.from({ length: 256 }, (_, byte) => byte).filter((byte) => !isPrintable(byte));
  const byteOf = (character: string): number =>
    others[character.charCodeAt(0) - 256] ?? character.charCodeAt(0);
  const entries = Object.entries(vocabulary).sort(([, a], [, b]) => a - b);
  if (entries.some(([, id], index) => id !== index)) throw invalid(model, "its vocabulary has gaps");
  return entries.map(([token]) => Buffer.from([...token].map(byteOf)));
}

async function readJson<Schema extends v.GenericSchema>(
  model: Model,
  name: string,
  schema: Schema,
): Promise<v.InferOutput<Schema>> {
  try {
    return v.parse(schema, JSON.parse(await readFile(join(model.directory, name), "utf8")));
  } catch {
    throw invalid(model, `its ${name} is missing or is not Whisper's`);
  }
}

function invalid({ name }: Model, problem: string): BerthError {
  return new BerthError(
    "invalid_model",
    `Cannot convert ${name}: ${problem}. Use a checkpoint such as hf.co/openai/whisper-small, or one of whisper.cpp's files.`,
  );
}
