// llama.cpp answers every failure with null and a line in its log, whose wording changes between releases. So the
// cause is found by rehearsing: what succeeds when nothing is allocated must have lacked memory.
import { BerthError, type Model } from "../../../sdk/index.ts";
import { CONSTANTS, type ContextParams, type ModelParams } from "../native/declarations.ts";
import type { Library } from "../native/library.ts";
import { incompatible, type ModelFacts } from "./facts.ts";

export function withoutAllocating(params: ModelParams): ModelParams {
  return { ...params, no_alloc: true, load_mode: CONSTANTS.LLAMA_LOAD_MODE_.none, progress_callback: null };
}

/** Whether llama.cpp can lay the model out, and a context on it if one is given. */
function rehearses(library: Library, path: string, params: ModelParams, context?: ContextParams): boolean {
  const { c } = library;
  const made = <Result>(call: () => Result | null): Result | null =>
    library.quietly(() => [call()], Error)[0] ?? null;
  const model = made(() => c.llama_model_load_from_file(path, withoutAllocating(params)));
  if (model === null) return false;
  const pointer = context && made(() => c.llama_init_from_model(model, context));
  if (pointer) c.llama_free(pointer);
  c.llama_model_free(model);
  return pointer !== null;
}

/** The error for a model that did not load with `params`. `reason` is llama.cpp's own, for people. */
export function loadFailure(
  library: Library,
  facts: ModelFacts,
  params: ModelParams,
  reason: string,
): BerthError {
  if (!params.no_alloc && rehearses(library, facts.path, params)) return outOfMemory(facts.model, reason);
  const plain = { ...library.c.llama_model_default_params(), n_gpu_layers: 0 };
  return (rehearses(library, facts.path, plain) ? badSettings : incompatible)(facts.model, reason);
}

/** Likewise for a context, on a model that was loaded with `params`. */
export function contextFailure(
  library: Library,
  facts: ModelFacts,
  { params, context }: { params: ModelParams; context: ContextParams },
  reason: string,
): BerthError {
  return (rehearses(library, facts.path, params, context) ? outOfMemory : badSettings)(facts.model, reason);
}

export function badSettings(model: Model, reason: string): BerthError {
  const message = `llama.cpp cannot run ${model.name} with these settings: ${reason}.`;
  return new BerthError("engine_failed", `${message} Check the model's runtime flags.`);
}

function outOfMemory(model: Model, reason: string): BerthError {
  const advice = "Lower its context size, slots or GPU layers, or unload another model.";
  return new BerthError("insufficient_memory", `${model.name} does not fit in memory: ${reason}. ${advice}`);
}
