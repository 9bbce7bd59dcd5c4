import { rm } from "node:fs/promises";
import { join } from "node:path";
import { BerthError, type ConvertContext, type Model } from "../../../sdk/index.ts";
import { type ModelFacts, readFacts } from "../model/facts.ts";
import type { Native } from "../native/start.ts";
import { addAdapter } from "./adapter.ts";
import { checkpointContents } from "./checkpoint.ts";
import { writeGguf } from "./gguf-writer.ts";
import { quantizationNamed, quantize } from "./quantize.ts";
import { Unconvertible } from "./unconvertible.ts";

const WEIGHTS = "model.gguf";
/** A checkpoint is written as this on its way to being quantised, since llama.cpp quantises only GGUF files. */
const UNQUANTIZED = "unquantized.gguf";
/** About how much of the time of a conversion that is then quantised goes on the conversion. */
const CONVERSION_SHARE = 0.15;

/** Writes what the context asks for that its model is not already: GGUF weights, quantised ones, an adapter. */
export async function convert(context: ConvertContext, startNative: () => Promise<Native>): Promise<void> {
  const { model, adapter, outputDirectory, signal } = context;
  const quantization =
    context.quantization === undefined ? undefined : quantizationNamed(context.quantization);
  const stage = (from: number, to: number) => ({
    signal,
    onProgress: (done: number, total: number) => context.onProgress(from + ((to - from) * done) / total, 1),
  });
  const contents =
    model.format === "gguf" ? undefined : await checkpointContents(model).catch(refusal(model, "convert"));
  const writeCheckpoint = async (
    name: string,
    options: Parameters<typeof writeGguf>[2],
  ): Promise<ModelFacts> => {
    if (!contents) return readFacts(model);
    const size = await writeGguf(join(outputDirectory, name), contents, options);
    return readFacts({
      ...model,
      directory: outputDirectory,
      files: [{ path: name, role: "weights", size }],
    });
  };

  if (adapter) {
    // The headers are enough to refuse an adapter, before minutes are spent on its base.
    const base = await writeCheckpoint(UNQUANTIZED, { ...stage(0, 0), headersOnly: true });
    await addAdapter(outputDirectory, adapter, base, signal).catch(
      refusal(adapter, "use the adapter", " Merge it into its base with PEFT, and package the result."),
    );
    await rm(join(outputDirectory, UNQUANTIZED), { force: true });
  }
  if (!quantization) {
    await writeCheckpoint(WEIGHTS, { ...stage(0, 1), headersOnly: context.headersOnly });
    return;
  }
  const share = contents ? CONVERSION_SHARE : 0;
  const source = await writeCheckpoint(UNQUANTIZED, stage(0, share));
  await quantize(await startNative(), source, join(outputDirectory, WEIGHTS), quantization, stage(share, 1));
  await rm(join(outputDirectory, UNQUANTIZED), { force: true });
}

/** The code tells Berth that another backend may yet run the model. */
function refusal({ name }: Model, verb: string, advice = ""): (error: unknown) => never {
  return (error) => {
    if (!(error instanceof Unconvertible)) throw error;
    throw new BerthError(
      "unsupported_setting",
      `llama.cpp cannot ${verb} ${name}: ${error.message}.${advice}`,
    );
  };
}
