import { createHash } from "node:crypto";
import { mkdir, readdir, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { BackendContext } from "../../backend.ts";
import { runChild } from "../child.ts";
import { ENVIRONMENT_PREFIX, installedFolder, interpreterIn, recordInstall, recordPath } from "./record.ts";
import { runStep } from "./step.ts";
import type { PythonEnvironment } from "./types.ts";
import { indexVariables, provideUv, UV_FOLDER } from "./uv.ts";

/** The record is written last, so an interrupted install leaves the one before it in use. */
export async function* installPython(
  { dataDirectory, signal }: Pick<BackendContext, "dataDirectory" | "signal">,
  environment: PythonEnvironment,
): AsyncGenerator<string> {
  const digest = createHash("sha256").update(JSON.stringify(environment)).digest("hex");
  const folder = ENVIRONMENT_PREFIX + digest.slice(0, 12);
  const python = interpreterIn(dataDirectory, folder);
  const check = [python, "-c", `import ${environment.imports.join(", ")}`];
  const checkOptions = { cwd: dataDirectory, env: { HF_HUB_OFFLINE: "1" } };
  await mkdir(dataDirectory, { recursive: true });

  if ((await installedFolder(dataDirectory)) === folder) {
    yield "Checking the installed environment";
    if ((await runChild(check, signal, checkOptions)).ok) return;
    await rm(recordPath(dataDirectory));
  }
  try {
    yield* build(dataDirectory, folder, environment, signal);
    yield* runStep(`Importing ${environment.imports.join(", ")}`, check, signal, checkOptions);
    await recordInstall(dataDirectory, folder);
  } finally {
    const kept = await installedFolder(dataDirectory);
    await removeEntries(dataDirectory, (name) => name.startsWith(ENVIRONMENT_PREFIX) && name !== kept);
  }
}

async function* build(
  directory: string,
  folder: string,
  { python, requirements, locked, buildVariables = {}, check }: PythonEnvironment,
  signal: AbortSignal,
): AsyncGenerator<string> {
  const uv = yield* provideUv(directory, signal);
  const env = {
    ...(await indexVariables(directory, signal)),
    ...buildVariables,
    UV_NO_PROGRESS: "1",
  };
  const options = { cwd: directory, env };
  const root = join(directory, folder);
  // Files left by a killed install could pass for whole packages. uv's cache makes starting again cheap.
  await rm(root, { recursive: true, force: true });
  yield* runStep(
    "Making a Python environment",
    [uv, "venv", "-q", "--no-project", "--python", python, root],
    signal,
    options,
  );
  await check?.(interpreterIn(directory, folder));

  const list = join(root, "requirements.txt");
  await writeFile(list, requirements);
  const install = [uv, "pip", "install", "--python", interpreterIn(directory, folder), "-r", list];
  if (locked) install.push("--require-hashes", "--no-deps");
  // uv keys a cached build by its settings, but not by its environment.
  for (const [name, value] of Object.entries(buildVariables))
    install.push("--config-settings", `${name}=${value}`);
  for await (const line of runStep("Installing packages", install, signal, options)) {
    if (!/^ (\+|Downloaded) /.test(line)) yield line.trim();
  }
}

export async function uninstallPython({
  dataDirectory,
}: Pick<BackendContext, "dataDirectory">): Promise<void> {
  await rm(recordPath(dataDirectory), { force: true });
  await removeEntries(
    dataDirectory,
    (name) => name.startsWith(ENVIRONMENT_PREFIX) || name.startsWith(UV_FOLDER),
  );
}

async function removeEntries(directory: string, matches: (name: string) => boolean): Promise<void> {
  for (const name of await readdir(directory).catch(() => [])) {
    if (matches(name)) await rm(join(directory, name), { recursive: true, force: true });
  }
}
