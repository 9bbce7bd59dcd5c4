import * as v from "valibot";
import {
  type Capability,
  type Engine,
  type LoadContext,
  openAiEngine,
  startServer,
} from "../../sdk/index.ts";
import { pathsOf, poolingOf, readFacts } from "../llama-cpp/model/facts.ts";
import { SAMPLING_SETTINGS } from "../llama-cpp/sampling/settings.ts";
import { refusingNativeDecisions } from "../llama-cpp/scoring/native-decisions.ts";
import { flagArguments, optional } from "../shared/options.ts";
import { notInstalled } from "../shared/python.ts";
import { fullSettings } from "../shared/settings.ts";
import { ask } from "../shared/tokenizer.ts";
import { llamaApi } from "./api.ts";
import { describe, projectorOf } from "./model.ts";
import { withNamedCalls } from "./named-call.ts";
import { type LlamaServerSpecs, PASSED } from "./options.ts";
import { findProgram, whatIsMissing } from "./program.ts";

export { uninstallPython as uninstall } from "../../sdk/index.ts";
export { describe, plan } from "./model.ts";
export { install, probe } from "./program.ts";

const Props = v.object({ default_generation_settings: v.object({ n_ctx: v.number() }) });

export async function load(context: LoadContext<LlamaServerSpecs>): Promise<Engine> {
  const program = await findProgram(context);
  if (!program) throw notInstalled("llama-server", whatIsMissing(context));
  const { capabilities } = await describe(context);
  const args = [...commonArguments(context), ...(await taskArguments(context, capabilities))];
  const server = await startServer({
    name: "llama-server",
    signal: context.signal,
    command: ({ socket }) => [program.path, "--host", socket, ...args],
    env: loadMode(context),
  });
  // It pads a context to its own sizes, and caps it at what the model was trained for.
  const contextSize = Math.min(
    context.contextSize,
    (await ask(server, Props, "/props")).default_generation_settings.n_ctx,
  );
  const settings = [
    ...new Set([...fullSettings(capabilities), ...SAMPLING_SETTINGS, "grammar", "reasoningBudget"] as const),
  ];
  const api = llamaApi(server, contextSize);
  const engine = await openAiEngine(server, { model: "model", contextSize, capabilities, settings, ...api });
  return { ...withNamedCalls(engine), ...refusingNativeDecisions(await readFacts(context.model)) };
}

function commonArguments({
  model,
  contextSize,
  slots,
  threads,
  options,
}: LoadContext<LlamaServerSpecs>): string[] {
  return [
    ...optional("--model", pathsOf(model, "weights")[0]),
    ...["--ctx-size", String(contextSize * slots), "--parallel", String(slots)],
    ...["--offline", "--no-webui", "--no-slots"],
    ...optional("--threads", threads),
    ...optional("--lora", pathsOf(model, "adapter").join(",") || undefined),
    // Its own -1 means as many as fit.
    ...flagArguments(PASSED, { ...options, gpuLayers: options.gpuLayers === -1 ? 999 : options.gpuLayers }),
  ];
}

async function taskArguments(
  context: LoadContext<LlamaServerSpecs>,
  capabilities: Capability[],
): Promise<string[]> {
  const { model, draft, options } = context;
  if (!capabilities.includes("generate")) {
    const pooling = poolingOf(await readFacts(model), { pooling: options.pooling });
    // An encoder takes each input in a single step.
    const size = String(context.contextSize);
    const mode = capabilities.includes("rerank") ? "--reranking" : "--embeddings";
    return [mode, "--pooling", pooling, "--batch-size", size, "--ubatch-size", size];
  }
  return [
    ...["--jinja", "--no-prefill-assistant"],
    ...optional("--chat-template-file", pathsOf(model, "template")[0]),
    ...optional("--mmproj", projectorOf(model)?.path),
    ...optional("--model-draft", draft && pathsOf(draft.model, "weights")[0]),
    ...(draft && !options.speculation ? ["--spec-type", "draft-simple"] : []),
    ...optional("--spec-draft-n-max", draft?.maxTokens),
    ...optional("--spec-draft-p-min", draft?.minProbability),
  ];
}

/** Newer builds replaced two flags with one. Each build ignores the variables that it does not know. */
function loadMode({ options: { mmap, mlock } }: LoadContext<LlamaServerSpecs>): Record<string, string> {
  if (mmap && !mlock) return {};
  const mode = mlock ? (mmap ? "mmap+mlock" : "mlock") : "none";
  return { LLAMA_ARG_LOAD_MODE: mode, LLAMA_ARG_MMAP: String(mmap), LLAMA_ARG_MLOCK: String(mlock) };
}
