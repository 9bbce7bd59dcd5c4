import { baseName } from "../paths.ts";
import { displayName, tryParseReference } from "../reference.ts";
import type { GgufHeader } from "./header.ts";
import { ollamaFlavourOf } from "./ollama-flavour.ts";
import { SPEECH_ARCHITECTURES } from "./speech.ts";

/** Why well-formed weights will not run. */
export interface Obstacle {
  message: string;
  /** False if another backend may yet run them. */
  certain: boolean;
}

const HELPERS: ReadonlyMap<string, string> = new Map([
  ["clip", "an image projector"],
  ["eagle3", "a draft head"],
  ["dflash", "a draft head"],
]);

/** The architectures that an engine runs, as GGUF names them. */
export interface KnownArchitectures {
  /** For people, such as `llama.cpp v0.9.0`. */
  release: string;
  names: readonly string[];
}

/** A backend that reads GGUF. One with no list of architectures may know any. */
export interface GgufReader {
  name: string;
  architectures?: KnownArchitectures;
  isInstalled(): Promise<boolean>;
}

/** A clause that says so, if the list lacks the architecture. */
export function unknownArchitecture(
  known: KnownArchitectures | undefined,
  architecture: string | undefined,
): string | undefined {
  if (!known || architecture === undefined || known.names.includes(architecture)) return undefined;
  return `${known.release} does not know the architecture "${architecture.slice(0, 64)}"`;
}

/** Judges a model by its first GGUF file. `readers` has the backend that is usually chosen first. */
export async function obstacleIn(
  header: GgufHeader,
  name: string,
  readers: readonly GgufReader[],
): Promise<Obstacle | undefined> {
  const architecture = String(header.metadata["general.architecture"] ?? "").slice(0, 64);
  const model = displayName(name);
  const search = `"berth search ${baseName(tryParseReference(name)?.repository ?? architecture)}"`;
  const flavour = ollamaFlavourOf(header);
  if (flavour) {
    const advice = flavour.source
      ? `From the same family, hf.co/${flavour.source} runs here; ${search} lists others.`
      : `Use a GGUF build of it from Hugging Face or Docker Hub: ${search} lists them.`;
    const problem = `${model} is in Ollama's own flavour of GGUF (${architecture}), which only Ollama loads.`;
    return { message: `${problem} ${advice}`, certain: true };
  }
  const helper = HELPERS.get(architecture);
  if (helper)
    return { message: `${model} is ${helper}, which does not run without its model.`, certain: true };
  if (SPEECH_ARCHITECTURES.has(architecture)) return undefined;
  const problem = unknownArchitecture(readers[0]?.architectures, architecture);
  if (problem === undefined) return undefined;
  for (const { name: other, architectures, isInstalled } of readers) {
    if (!unknownArchitecture(architectures, architecture) && (await isInstalled()))
      return { message: `${model} will go to ${other}, which may be newer: ${problem}.`, certain: false };
  }
  const advice = `A newer llama-server may: put one on the PATH. Or upgrade Berth, or take another build: ${search} lists them.`;
  return { message: `${model} cannot run: ${problem}. ${advice}`, certain: true };
}
