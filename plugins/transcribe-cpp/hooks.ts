import { join } from "node:path";
import {
  type BackendContext,
  type BackendStatus,
  BerthError,
  type Engine,
  type LoadContext,
  type MemoryEstimate,
  type Model,
  type ModelContext,
  type ModelFile,
} from "../../sdk/index.ts";
import { defaultThreads } from "../shared/native/cores.ts";
import type { NativePackages } from "../shared/native/packages.ts";
import { warmDecoderThread } from "./audio/decoder-thread.ts";
import { speechEngine } from "./engine.ts";
import { openSpeechLibrary } from "./native/library.ts";
import { Recognizer } from "./native/recognizer.ts";

/** The worker and its decoders, and the buffers for one passage, which grow with the model's width. */
const WORKING_MEMORY = { bytes: 256 * 1024 ** 2, shareOfWeights: 0.25 };
/** A model this small spends longer on keeping more threads in step than it gains from them. */
const MAX_DEFAULT_THREADS = 8;

export async function probe(packages: NativePackages, context: BackendContext): Promise<BackendStatus> {
  try {
    const library = await openSpeechLibrary(packages, context);
    const device = context.options.gpu === "off" ? undefined : library.gpu()?.device;
    const gpu = device && {
      accelerator: (({ id, ...accelerator }) => accelerator)(device),
      devices: [device],
    };
    return { installed: true, version: library.c.transcribe_version(), ...gpu };
  } catch (error) {
    return { installed: false, detail: BerthError.from(error).message };
  }
}

export async function estimate({ model, options }: ModelContext): Promise<MemoryEstimate> {
  return {
    fixedBytes: Math.ceil(weightsOf(model).size * (1 + WORKING_MEMORY.shareOfWeights)) + WORKING_MEMORY.bytes,
    bytesPerToken: 0,
    placement: options.gpu === "off" ? "ram" : "accelerator",
  };
}

export async function load(packages: NativePackages, context: LoadContext): Promise<Engine> {
  const { model, options } = context;
  warmDecoderThread();
  const library = await openSpeechLibrary(packages, context);
  const recognizer = await Recognizer.open(library, join(model.directory, weightsOf(model).path), {
    gpu: options.gpu === "off" ? undefined : library.gpu()?.pointer,
    threads: context.threads ?? Math.min(defaultThreads(library), MAX_DEFAULT_THREADS),
  });
  return speechEngine(recognizer, model.name);
}

/** The library reads one file, which is by far the largest. */
function weightsOf({ files, name }: Model): ModelFile {
  const [largest] = files.toSorted((a, b) => b.size - a.size);
  if (!largest) throw new BerthError("invalid_model", `${name} has no files.`);
  return largest;
}
