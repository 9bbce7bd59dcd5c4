import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import * as v from "valibot";
import {
  type BackendContext,
  type BackendStatus,
  BerthError,
  type Capability,
  type Engine,
  type GenerateRequest,
  installPython,
  type LoadContext,
  type LoadSize,
  type MemoryPlan,
  type Model,
  type ModelContext,
  type ModelDescription,
  type OpenAiBody,
  openAiEngine,
  type PlanContext,
  type ServerAddress,
  startServer,
  wholePlan,
} from "../../sdk/index.ts";
import { appleGpus, gpuStatus } from "../shared/accelerator.ts";
import { sharedCacheGuard } from "../shared/cache-scope.ts";
import { type Checkpoint, checkpointDirectory, readCheckpoint } from "../shared/checkpoint.ts";
import { flagArguments, optional } from "../shared/options.ts";
import { LOCKED_PYTHON, type PythonEngine, pythonStatus, requirePython } from "../shared/python.ts";
import { BASIC_SETTINGS } from "../shared/settings.ts";
import { ask, vllmTokenizer } from "../shared/tokenizer.ts";
import { parsersFor } from "../vllm/parsers.ts";
import requirements from "./mlx.lock.txt" with { type: "text" };
import { type MlxSpecs, PASSED } from "./options.ts";
import launcher from "./serve_mlx.py" with { type: "text" };

export { uninstallPython as uninstall } from "../../sdk/index.ts";

const ENGINE: PythonEngine = {
  backend: "mlx",
  packages: ["mlx-lm"],
  variable: "MLX_SERVER_PATH",
  minVersion: "0.32",
};
/** Python, its libraries, and the buffers of one step. */
const PROCESS_BYTES = 768 * 1024 ** 2;
const BYTES_PER_VALUE = 2;
/** mlx-lm's default. A sliding layer holds a step's tokens beside its window. */
const PROMPT_STEP_TOKENS = 2048;
/** mlx-lm's own default is 0, which would repeat one answer for ever. */
const DEFAULT_TEMPERATURE = 0.8;
const DEFAULT_PENALTY_WINDOW = 64;

export function probe(context: BackendContext<MlxSpecs>): Promise<BackendStatus> {
  return pythonStatus(ENGINE, context, async () => gpuStatus(await appleGpus(context.platform)));
}

export function install(context: BackendContext<MlxSpecs>): AsyncIterable<string> {
  return installPython(context, {
    python: LOCKED_PYTHON,
    requirements,
    locked: true,
    imports: ["mlx_lm.server"],
  });
}

async function readGenerator(model: Model): Promise<Checkpoint> {
  const checkpoint = await readCheckpoint(model);
  if (checkpoint.task === "generate") return checkpoint;
  const other = process.platform === "darwin" ? "vllm-metal" : "vllm";
  throw new BerthError(
    "backend_unavailable",
    `The mlx backend only generates text, and ${model.name} is made to ${checkpoint.task}. Run: berth backend install ${other}`,
  );
}

export async function describe({ model }: ModelContext<MlxSpecs>): Promise<ModelDescription> {
  const { sizes, template } = await readGenerator(model);
  // mlx-lm picks its own parsers, from the same marks in the template.
  const { tool, reasoning } = parsersFor(template);
  const capabilities: Capability[] = ["generate"];
  if (tool) capabilities.push("tools");
  if (reasoning) capabilities.push("reasoning");
  return { ...sizes, capabilities, chatTemplate: template };
}

function partsOf({ model, draft }: ModelContext<MlxSpecs>): Promise<Checkpoint[]> {
  return Promise.all([model, ...(draft ? [draft.model] : [])].map(readGenerator));
}

function cacheBytesOf(parts: readonly Checkpoint[], { contextSize, slots }: LoadSize): number {
  const values = parts.map(({ attention: { values, fullLayers, slidingLayers, window } }) => {
    const seen = Math.min(contextSize, window + PROMPT_STEP_TOKENS);
    return values * (fullLayers * contextSize + slidingLayers * seen);
  });
  return values.reduce((sum, count) => sum + count, 0) * slots * BYTES_PER_VALUE;
}

/** mlx-lm cannot make a request wait for memory, so every slot has a whole window. */
export async function plan(context: PlanContext<MlxSpecs>): Promise<MemoryPlan> {
  const parts = await partsOf(context);
  const fixedBytes = parts.reduce((sum, part) => sum + part.weightBytes, PROCESS_BYTES);
  return wholePlan(context, context.devices, "never", (size) => fixedBytes + cacheBytesOf(parts, size));
}

export async function load(context: LoadContext<MlxSpecs>): Promise<Engine> {
  const { python } = await requirePython(ENGINE, context);
  const threads = context.threads?.toString();
  const server = await startServer({
    name: "mlx-lm",
    signal: context.signal,
    command: async (address) => [python, ...(await launchArguments(context, address))],
    env: { OPENBLAS_NUM_THREADS: threads, OMP_NUM_THREADS: threads },
  });
  const { tools } = await ask(server, v.object({ tools: v.boolean() }), "/props");
  const mayReuse = sharedCacheGuard();
  return openAiEngine(server, {
    model: "default_model",
    contextSize: context.contextSize,
    capabilities: ["generate"],
    settings: BASIC_SETTINGS.concat("repeatLastN", tools ? ["tools"] : []),
    adaptBody: (body, request) => ({
      ...adaptBody(body, request, context.contextSize),
      cache_prompt: mayReuse(request),
    }),
    ...vllmTokenizer(server),
  });
}

async function launchArguments(
  context: LoadContext<MlxSpecs>,
  { socket, directory }: ServerAddress,
): Promise<string[]> {
  const { draft, slots } = context;
  const checkpoint = await readGenerator(context.model);
  const script = join(directory, "serve_mlx.py");
  await writeFile(script, launcher);
  const draftPath =
    draft && (await checkpointDirectory(await readGenerator(draft.model), join(directory, "draft")));
  const cacheBytes = cacheBytesOf(await partsOf(context), context);
  return [
    ...[script, socket, checkpoint.templatePath ?? ""],
    ...["--model", await checkpointDirectory(checkpoint, join(directory, "model"))],
    ...["--decode-concurrency", String(slots), "--prompt-concurrency", String(slots)],
    ...[
      "--prompt-cache-bytes",
      String(cacheBytes),
      "--temp",
      String(DEFAULT_TEMPERATURE),
      "--log-level",
      "WARNING",
    ],
    ...optional("--draft-model", draftPath),
    ...optional("--num-draft-tokens", draft?.maxTokens),
    ...flagArguments(PASSED, context.options),
  ];
}

function adaptBody(
  body: OpenAiBody,
  { input, sampling = {} }: GenerateRequest,
  contextSize: number,
): OpenAiBody {
  const { repeatLastN = DEFAULT_PENALTY_WINDOW, topK } = sampling;
  const window = repeatLastN < 0 ? contextSize : repeatLastN;
  const penalties = {
    repetition_context_size: window,
    presence_context_size: window,
    frequency_context_size: window,
  };
  const noPenalties = { repetition_penalty: 0, presence_penalty: 0, frequency_penalty: 0 };
  return {
    ...body,
    // mlx-lm reads a window of 0 as the whole text.
    ...(window === 0 ? noPenalties : penalties),
    top_k: topK && Math.max(0, topK),
    // It has no tool_choice, so the only way to forbid a call is to hide the tools.
    tools: input.type === "chat" && input.toolChoice === "none" ? undefined : body.tools,
  };
}
