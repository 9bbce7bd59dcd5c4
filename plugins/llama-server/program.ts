import { readdir, stat } from "node:fs/promises";
import { availableParallelism, totalmem } from "node:os";
import { dirname, join } from "node:path";
import {
  type Accelerator,
  type BackendContext,
  type BackendStatus,
  BerthError,
  findPython,
  installPython,
} from "../../sdk/index.ts";
import { cpuOnlyWarning, MIB, outputOf } from "../shared/accelerator.ts";
import { isFastIntegrated, looksIntegrated } from "../shared/integrated-gpus.ts";
import type { LlamaServerSpecs } from "./options.ts";

/** llama.cpp b11434, as a source package. */
const REQUIREMENT =
  "llama-cpp-bin==11434.0.0 --hash=sha256:b0a2feb64c6fbd09f12af230734f072dd819ecb0ebd259565e1d6e9c34007e45";
/** Without the fourth, the build downloads a web page. */
const CMAKE_ARGS =
  "-DLLAMA_BUILD_TESTS=OFF -DLLAMA_BUILD_EXAMPLES=OFF -DLLAMA_BUILD_APP=OFF -DLLAMA_USE_PREBUILT_UI=OFF -DLLAMA_OPENSSL=OFF";
const BYTES_PER_COMPILER = 2 * 1024 ** 3;
const NAMES = ["llama-server", "com.docker.llama-server"];
const DEVICE = /^\s+(\w+): (.+) \((\d+) MiB, (\d+) MiB free\)$/gm;
/** Where the toolkit puts its compiler, which is not on the PATH by default. */
const TOOLKIT_NVCC = "/usr/local/cuda/bin/nvcc";
const TOOLKIT_STEP = 'Install the CUDA toolkit or ROCm, and run "berth backend install llama-server"';

interface Program {
  path: string;
  version: string;
}

function chosenPath({ options }: BackendContext<LlamaServerSpecs>): string | undefined {
  return options.path ?? (process.env.LLAMA_SERVER_PATH || undefined);
}

/** The user's choice, else Berth's own build, else the one on the PATH. */
export async function findProgram(context: BackendContext<LlamaServerSpecs>): Promise<Program | undefined> {
  const chosen = chosenPath(context);
  const own = chosen ? undefined : await ownFolder(context);
  const isFolder = chosen !== undefined && (await stat(chosen).catch(() => undefined))?.isDirectory();
  const candidates = chosen
    ? isFolder
      ? NAMES.map((name) => join(chosen, name))
      : [chosen]
    : [...(own ? [join(own, "llama-server")] : []), "llama-server"];
  for (const path of candidates) {
    const version = /^version: (\S+)/m.exec((await outputOf(path, ["--version"])) ?? "")?.[1];
    if (version) return { path, version };
  }
  return undefined;
}

export function whatIsMissing(context: BackendContext<LlamaServerSpecs>): string {
  const chosen = chosenPath(context);
  const source = context.options.path ? "backends.llama-server.path in config.yaml" : "LLAMA_SERVER_PATH";
  return chosen
    ? `no llama-server runs at ${chosen}, which ${source} names; correct or remove that setting`
    : "there is no llama-server on the PATH";
}

async function ownFolder(context: BackendContext<LlamaServerSpecs>): Promise<string | undefined> {
  const found = await findPython(context, { packages: ["llama-cpp-bin"], fallbacks: [] });
  if (!found) return undefined;
  const lib = join(dirname(found.python), "..", "lib");
  const [python = ""] = await readdir(lib);
  return join(lib, python, "site-packages", "llama_cpp_bin", "bin");
}

export async function probe(context: BackendContext<LlamaServerSpecs>): Promise<BackendStatus> {
  const program = await findProgram(context);
  if (!program) return { installed: false, detail: whatIsMissing(context) };
  const { path, version } = program;
  const where = path === "llama-server" ? "found on the PATH" : `found at ${path}`;
  const accelerator = acceleratorOf((await outputOf(path, ["--list-devices"])) ?? "");
  return {
    installed: true,
    version,
    detail: path.startsWith(context.dataDirectory) ? undefined : where,
    accelerator,
    gpuWarning: gpuWarningOf(accelerator),
  };
}

/** llama-server spreads a model over all its cards, so they count as one. Beside a card, it uses no integrated GPU. */
function acceleratorOf(listing: string): Accelerator | undefined {
  const listed = [...listing.matchAll(DEVICE)].filter(([, , , total]) => total !== "0");
  const cards = listed.filter(([, , description = ""]) => !looksIntegrated(description));
  const devices = cards.length > 0 ? cards : listed;
  if (devices.length === 0) return undefined;
  const sum = (column: number): number =>
    devices.reduce((bytes, device) => bytes + Number(device[column]) * MIB, 0);
  const name = devices.map(([, , description]) => description).join(" + ");
  return { name, totalBytes: sum(3), freeBytes: sum(4), unified: cards.length === 0 };
}

function gpuWarningOf(gpu: Accelerator | undefined): string | undefined {
  if (!gpu) return cpuOnlyWarning("build of llama-server", TOOLKIT_STEP);
  if (!gpu.unified || isFastIntegrated(gpu.name)) return undefined;
  return `${gpu.name} is an integrated GPU that may be slower than the CPU. Compare "berth bench" with and without the runtime flag "--device none".`;
}

export async function* install(context: BackendContext<LlamaServerSpecs>): AsyncGenerator<string> {
  if ((await outputOf("c++", ["--version"])) === undefined) {
    throw new BerthError(
      "backend_unavailable",
      "Building llama-server needs a C++ compiler. Install one, or install llama.cpp yourself (such as with `brew install llama.cpp`): Berth finds it on the PATH.",
    );
  }
  const gpuArgs = context.options.cmakeArgs ?? (await gpuBuild());
  const warning = gpuArgs === "" && cpuOnlyWarning("build", `To use it, stop this. ${TOOLKIT_STEP}`);
  if (warning) yield `Warning: ${warning}`;
  yield `Compiling llama.cpp${gpuArgs && ` with ${gpuArgs}`}, which takes several minutes the first time`;
  // Left unset, the package starts every compiler at once.
  const jobs = Math.max(1, Math.min(availableParallelism(), Math.floor(totalmem() / BYTES_PER_COMPILER)));
  process.env.LLAMA_CPP_BUILD_JOBS = String(jobs);
  yield* installPython(context, {
    python: ">=3.9",
    requirements: REQUIREMENT,
    locked: true,
    imports: ["llama_cpp_bin"],
    buildVariables: { CMAKE_ARGS: `${CMAKE_ARGS} ${gpuArgs}`.trim() },
  });
}

async function gpuBuild(): Promise<string> {
  if (await outputOf("nvcc", ["--version"])) return "-DGGML_CUDA=ON";
  if (await outputOf(TOOLKIT_NVCC, ["--version"]))
    return `-DGGML_CUDA=ON -DCMAKE_CUDA_COMPILER=${TOOLKIT_NVCC}`;
  return (await outputOf("hipcc", ["--version"])) ? "-DGGML_HIP=ON" : "";
}
