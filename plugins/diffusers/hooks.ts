import { mkdir, readdir, rm, writeFile } from "node:fs/promises";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import * as v from "valibot";
import {
  type BackendContext,
  type BackendStatus,
  BerthError,
  type Device,
  type Engine,
  installPython,
  type LoadContext,
  type MemoryEstimate,
  type Model,
  type ModelContext,
  type ModelDescription,
  startServer,
} from "../../sdk/index.ts";
import {
  appleGpus,
  cudaMisfit,
  gpuStatus,
  nvidiaGpus,
  nvidiaOrder,
  outputOf,
} from "../shared/accelerator.ts";
import { flagArguments, optional } from "../shared/options.ts";
import {
  LOCKED_CUDA,
  LOCKED_PYTHON,
  type PythonEngine,
  pythonStatus,
  requirePython,
} from "../shared/python.ts";
import { dataOnlyDirectory } from "../shared/safe-files.ts";
import requirements from "./diffusers.lock.txt" with { type: "text" };
import { type DiffusersSpecs, PASSED } from "./options.ts";
import worker from "./serve_diffusers.py" with { type: "text" };

export { uninstallPython as uninstall } from "../../sdk/index.ts";

const ENGINE: PythonEngine = {
  backend: "diffusers",
  packages: ["diffusers"],
  variable: "DIFFUSERS_SERVER_PATH",
  fallbacks: [join(homedir(), ".docker/model-runner/diffusers/bin/python3"), "python3"],
  minVersion: "0.32",
};
/** Python, torch, and the activations of one image of about a megapixel. */
const WORKING_BYTES = 2 * 1024 ** 3;

const Part = v.variant("type", [
  v.object({ type: v.literal("progress"), step: v.number(), totalSteps: v.number() }),
  v.object({ type: v.literal("image"), png: v.string(), seed: v.number() }),
]);

/** Reads the version of CUDA that torch was built with. Importing torch would take seconds. */
const TORCH_CUDA = [
  "import importlib.util as u, runpy",
  "print(runpy.run_path(u.find_spec('torch').submodule_search_locations[0] + '/version.py')['cuda'])",
].join("; ");

/** The GPU that it runs on, which is the first; or why this Python's torch cannot use that one. */
async function gpuOf(
  { platform }: BackendContext<DiffusersSpecs>,
  python: string,
): Promise<{ gpu?: Device; misfit?: string }> {
  const [apple] = await appleGpus(platform);
  const [card] = apple ? [] : await nvidiaGpus();
  if (!card) return { gpu: apple };
  const cuda = (await outputOf(python, ["-c", TORCH_CUDA]))?.trim() ?? "";
  const misfit =
    cuda === "None"
      ? 'This torch was built without CUDA. Run "berth backend install diffusers"'
      : cudaMisfit("PyTorch", Number.parseInt(cuda, 10), card);
  return misfit ? { misfit } : { gpu: card };
}

function onCpuWarning(misfit: string): string {
  return `Images are made on the CPU, which takes minutes. ${misfit}, or name another Python in backends.diffusers.python.`;
}

export function probe(context: BackendContext<DiffusersSpecs>): Promise<BackendStatus> {
  return pythonStatus(ENGINE, context, async ({ python }) => {
    const { gpu, misfit } = await gpuOf(context, python);
    return { ...gpuStatus(gpu ? [gpu] : []), gpuWarning: misfit && onCpuWarning(misfit) };
  });
}

export async function* install(context: BackendContext<DiffusersSpecs>): AsyncGenerator<string> {
  const [card] = await nvidiaGpus();
  const misfit = card && cudaMisfit("PyTorch", LOCKED_CUDA, card);
  if (misfit) yield `Warning: ${onCpuWarning(misfit)}`;
  const imports = ["torch", "transformers", "diffusers"];
  yield* installPython(context, { python: LOCKED_PYTHON, requirements, locked: true, imports });
}

export async function describe(): Promise<ModelDescription> {
  return { capabilities: ["image"] };
}

export async function estimate(context: ModelContext<DiffusersSpecs>): Promise<MemoryEstimate> {
  const { model, options } = context;
  const { gpu } = await gpuOf(context, (await requirePython(ENGINE, context)).python);
  // A folder may hold each part in several precisions, of which one is loaded.
  const parts = new Map<string, number>();
  for (const { path, size } of model.files.filter((file) => /\.(safetensors|dduf)$/.test(file.path))) {
    const part = path.replace(/\.(fp16|bf16|non_ema|ema)(?=[.-])/, "");
    parts.set(part, Math.min(size, parts.get(part) ?? size));
  }
  const weightBytes = [...parts.values()].reduce((sum, size) => sum + size, 0);
  const widened = (options.dtype ?? (gpu ? "float16" : "float32")) === "float32" ? 2 : 1;
  const placement = options.cpuOffload ? "split" : "accelerator";
  return { fixedBytes: WORKING_BYTES + weightBytes * widened, bytesPerToken: 0, placement };
}

export async function load(context: LoadContext<DiffusersSpecs>): Promise<Engine> {
  const { python } = await requirePython(ENGINE, context);
  const { gpu, misfit } = await gpuOf(context, python);
  // Left out, the script takes any GPU that torch has, such as a ROCm one that Berth does not see.
  const planned = gpu && (context.platform === "darwin-arm64" ? "mps" : "cuda");
  const device = misfit ? "cpu" : planned;
  const unpacked = await unpackingFolder(context.cacheDirectory ?? context.dataDirectory);
  const server = await startServer({
    name: "diffusers",
    signal: context.signal,
    env: nvidiaOrder(),
    async command({ socket, directory }) {
      const script = join(directory, "serve_diffusers.py");
      await writeFile(script, worker);
      const pipeline = await pipelinePath(context.model, join(directory, "model"));
      const flags = [...flagArguments(PASSED, context.options), ...optional("--threads", context.threads)];
      return [python, script, socket, pipeline, unpacked, ...flags, ...optional("--device", device)];
    },
    // Weights that are still mapped outlive their files.
  }).finally(() => rm(unpacked, { recursive: true, force: true }));
  return {
    failed: server.failed,
    close: server.stop,
    async *image(request, signal) {
      for await (const event of server.events("/images", request, signal)) yield v.parse(Part, event);
    },
  };
}

async function pipelinePath(model: Model, view: string): Promise<string> {
  const archive = model.files.find(({ path }) => path.toLowerCase().endsWith(".dduf"));
  if (archive) return join(model.directory, archive.path);
  const index = model.files.find(({ path }) => /(^|\/)model_index\.json$/.test(path));
  if (index) return join(await dataOnlyDirectory(model, view), dirname(index.path));
  throw new BerthError(
    "invalid_model",
    `Cannot run ${model.name}: it has neither a DDUF file nor a model_index.json. Package the pipeline's whole folder.`,
  );
}

/** On disk, since a pipeline is too large for a temporary folder in RAM. Clears what killed loads left. */
async function unpackingFolder(parent: string): Promise<string> {
  const root = join(parent, "unpacked");
  await mkdir(root, { recursive: true });
  for (const pid of await readdir(root)) {
    if (!isRunning(Number(pid))) await rm(join(root, pid), { recursive: true, force: true });
  }
  return join(root, String(process.pid));
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    // The sandbox refuses even this to another worker.
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}
