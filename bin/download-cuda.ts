// Puts a CUDA build together from node-llama-cpp's backend and NVIDIA's own wheels. The package managers say where
// those come from, and each download is checked against a pinned digest.
import { readdir, readFile, rename, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { basename, join } from "node:path";
import {
  CUDA_BACKEND,
  type CudaBuild,
  NVIDIA_LICENCE,
  runtimeFilesOf,
} from "../plugins/llama-cpp/native/cuda/builds.ts";
import { runChild } from "../sdk/helpers/child.ts";
import { runStep } from "../sdk/helpers/python/step.ts";
import { pythonBehindShim } from "../sdk/helpers/python/uv.ts";
import { BerthError } from "../spec/errors.ts";
import { startFolder } from "./install/make-once.js";
import pins from "./install/pins.json" with { type: "json" };

// These words make pip and uv fetch a wheel for Linux x64 on any machine, and keep no second copy of it.
const FOR_PIP = ["--no-cache-dir", "--platform=manylinux_2_27_x86_64", "--platform=manylinux2014_x86_64"];
const FOR_UV = ["--no-cache", "--python-platform=x86_64-manylinux_2_28"];

export async function* downloadCuda(
  cuda: CudaBuild,
  folder: string,
  signal: AbortSignal,
): AsyncGenerator<string> {
  const { content, scratch, publish, discard } = startFolder(folder);
  try {
    const files = [
      ...(yield* fetchRuntime(cuda, scratch, signal)),
      yield* fetchBackend(cuda, scratch, signal),
    ];
    for (const path of files) await rename(path, join(content, basename(path)));
    publish();
  } finally {
    discard();
  }
}

async function* fetchRuntime(
  cuda: CudaBuild,
  scratch: string,
  signal: AbortSignal,
): AsyncGenerator<string, string[]> {
  const [list, target] = [join(scratch, "requirements.txt"), join(scratch, "wheels")];
  const lines = cuda.wheels.map(
    ({ name, version, sha256 }) => `${name}==${version} --hash=sha256:${sha256}\n`,
  );
  await writeFile(list, lines.join(""));
  const flags = ["--no-deps", "--only-binary=:all:", "--require-hashes", "--target", target, "-r", list];
  // The usual temporary folder may be in RAM, and too small.
  const env = { TMPDIR: scratch, PIP_ROOT_USER_ACTION: "ignore", PIP_DISABLE_PIP_VERSION_CHECK: "1" };
  const command = [...(await wheelInstaller(scratch, signal)), ...flags];
  yield* runStep("Fetching NVIDIA's runtime and cuBLAS, under NVIDIA's licence", command, signal, {
    cwd: scratch,
    env,
  });

  const paths = await readdir(target, { recursive: true });
  return [...runtimeFilesOf(cuda), NVIDIA_LICENCE].map((name) =>
    join(target, paths.find((path) => basename(path) === name) ?? name),
  );
}

async function wheelInstaller(cwd: string, signal: AbortSignal): Promise<string[]> {
  const works = async (...program: string[]): Promise<boolean> =>
    (await runChild([...program, "--version"], signal, { cwd })).ok;
  const pip = [await pythonBehindShim(cwd, signal), "-m", "pip"];
  if (await works(...pip)) return [...pip, "install", "--quiet", ...FOR_PIP];
  if (await works("uv")) return ["uv", "pip", "install", "--quiet", ...FOR_UV];
  throw new BerthError(
    "backend_unavailable",
    'NVIDIA publishes its runtime for pip, and neither pip nor uv is here. Install one, as with "sudo apt install python3-pip", and try again.',
  );
}

/** Bun's own package manager is inside the executable, so this needs no npm. */
async function* fetchBackend(
  { npm }: CudaBuild,
  scratch: string,
  signal: AbortSignal,
): AsyncGenerator<string, string> {
  const version = pins.targets["linux-x64"];
  const { versions } = pins as { versions: Record<string, { digests: Record<string, string> }> };
  const digest = versions[version]?.digests[npm.name];
  await writeFile(join(scratch, "package.json"), JSON.stringify({ dependencies: { [npm.name]: version } }));
  const bun = process.versions.bun
    ? process.execPath
    : createRequire(import.meta.url).resolve("bun/bin/bun.exe");
  const command = [
    bun,
    "install",
    "--ignore-scripts",
    "--no-summary",
    "--no-progress",
    "--os=linux",
    "--cpu=x64",
  ];
  const env = { BUN_BE_BUN: "1", BUN_INSTALL_CACHE_DIR: join(scratch, "cache"), TMPDIR: scratch };
  const title = "Fetching llama.cpp's CUDA backend";
  for await (const line of runStep(title, command, signal, { cwd: scratch, env }))
    if (line.startsWith(title)) yield line;

  // Bun has checked the download against the digest that it records here.
  if (!digest || !(await readFile(join(scratch, "bun.lock"), "utf8")).includes(digest))
    throw new BerthError(
      "backend_unavailable",
      `${npm.name} ${version} does not match its pinned digest. Check which registry npm is set to use.`,
    );
  return join(scratch, "node_modules", npm.name, npm.folder, CUDA_BACKEND);
}
