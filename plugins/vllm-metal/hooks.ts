import { homedir, release } from "node:os";
import { join } from "node:path";
import {
  type BackendContext,
  type BackendStatus,
  BerthError,
  type Engine,
  installPython,
  type LoadContext,
  type MemoryPlan,
  type PlanContext,
} from "../../sdk/index.ts";
import { appleGpus, gpuStatus, outputOf } from "../shared/accelerator.ts";
import { type PythonEngine, pythonStatus, requirePython } from "../shared/python.ts";
import { planRanks, rankMemory, sizeOf } from "../vllm/memory.ts";
import type { CommonSpecs } from "../vllm/options.ts";
import { serve } from "../vllm/serve.ts";

export { uninstall } from "../vllm/hooks.ts";
export { describe } from "../vllm/model.ts";

const RELEASES = "https://github.com/vllm-project";
/** No package index has these two wheels. Each release of vllm-metal needs the vLLM of the same number. */
const REQUIREMENTS = [
  `vllm @ ${RELEASES}/vllm/releases/download/v0.31.0/vllm-0.31.0%2Bcpu-cp312-cp312-macosx_11_0_arm64.whl --hash=sha256:21378516a51ff15029f71168e827b94660e21b39484eb52277166f01ac7dd686`,
  `vllm-metal @ ${RELEASES}/vllm-metal/releases/download/v0.31.0/vllm_metal-0.31.0-cp312-cp312-macosx_15_0_arm64.whl --hash=sha256:e2ab31296f8c42d8b65c8d5f5490f160087d1070178444870a5672e44aaacf6e`,
].join("\n");
/** That of macOS 15. */
const MIN_DARWIN = 24;

function engine(): PythonEngine {
  return {
    backend: "vllm-metal",
    packages: ["vllm-metal"],
    variable: "VLLM_METAL_SERVER_PATH",
    // Where its own installer puts it, and where Docker Model Runner does.
    fallbacks: [
      join(homedir(), ".venv-vllm-metal/bin/python3"),
      join(homedir(), ".docker/model-runner/vllm-metal/bin/python3"),
      "python3",
    ],
    minVersion: "0.2",
  };
}

export function probe(context: BackendContext<CommonSpecs>): Promise<BackendStatus> {
  return pythonStatus(engine(), context, async () => gpuStatus(await appleGpus(context.platform)));
}

export async function* install(context: BackendContext<CommonSpecs>): AsyncGenerator<string> {
  if (process.platform === "darwin" && Number.parseInt(release(), 10) < MIN_DARWIN) {
    throw new BerthError(
      "backend_unavailable",
      "vllm-metal needs macOS 15 or later. On this Mac, run: berth backend install mlx",
    );
  }
  if ((await outputOf("git", ["--version"])) === undefined) {
    throw new BerthError(
      "backend_unavailable",
      'vllm-metal takes one of its dependencies from a git repository, and there is no git here. Run "xcode-select --install", or use the mlx backend.',
    );
  }
  // The full name keeps uv from picking an Intel Python that runs under Rosetta.
  const python = "cpython-3.12-macos-aarch64-none";
  yield* installPython(context, {
    python,
    requirements: REQUIREMENTS,
    imports: ["vllm", "vllm_metal", "mlx.core"],
  });
}

export async function plan(context: PlanContext<CommonSpecs>): Promise<MemoryPlan> {
  return planRanks(context, await rankMemory(context, false), 1);
}

export async function load(context: LoadContext<CommonSpecs>): Promise<Engine> {
  const { python } = await requirePython(engine(), context);
  const share = context.options.gpuMemoryUtilization ?? (await neededShare(context));
  const args = ["--gpu-memory-utilization", share.toFixed(2)];
  if (context.options.enforceEager) args.push("--enforce-eager");
  if (context.draft) args.push("--no-async-scheduling");
  return serve(context, { name: "vllm-metal", python, args, env: {} });
}

/** vllm-metal sizes its cache from a share of the GPU's working set, less the weights. */
async function neededShare(context: LoadContext<CommonSpecs>): Promise<number> {
  const { fixedBytes, cacheBytes } = await rankMemory(context, false);
  const bytes = fixedBytes + cacheBytes(sizeOf(context));
  const [gpu] = await appleGpus(context.platform);
  return Math.min(0.95, 0.05 + bytes / (gpu?.totalBytes ?? bytes));
}
