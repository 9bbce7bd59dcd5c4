import { rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { BerthError } from "../../../spec/errors.ts";
import { runChild } from "../child.ts";
import { runStep } from "./step.ts";

export const UV_FOLDER = "python-uv";

/** Its wheels for macOS and Linux, on x64 and arm64. */
const UV_REQUIREMENT = [
  "uv==0.13.8",
  "--hash=sha256:b7124ca1956ec2e476a1003ea5715a15f0266afaec37f4dc9c6972ba8183e6d1",
  "--hash=sha256:62b6943c7fd64fac6854f780bea6e0359e5a5bc3241f83ee357bb38276afac49",
  "--hash=sha256:0b3e8b1a4f5e405e31e2ff33de8af4744831e9f7338539671efbd8c3c94e791d",
  "--hash=sha256:e18a57b8b352eb7c8feb317b9f6f533c8f0ad9673fd6cf34bbe3cf1a9f6a8984",
  "--hash=sha256:5337c30bb893b4f9ce0ceb921ba2da0d13f649da644f40ad3bef84083bef0203",
  "--hash=sha256:29451c60f5e8b07403e0a175d5229efc36b0289b34143ff4aaa499a5dd52553a",
].join(" ");

/** uv ignores pip's configuration. These are pip's settings, and the variables that tell uv the same. */
const PIP_SETTINGS = [
  { setting: "index-url", variables: ["UV_DEFAULT_INDEX", "UV_INDEX_URL"] },
  { setting: "extra-index-url", variables: ["UV_EXTRA_INDEX_URL", "UV_INDEX"] },
  { setting: "trusted-host", variables: ["UV_INSECURE_HOST"] },
  { setting: "cert", variables: ["SSL_CERT_FILE"] },
  { setting: "proxy", variables: ["HTTPS_PROXY", "https_proxy"] },
] as const;

/** Called through its shim, pyenv follows an install by rewriting its own folder, which a sandbox forbids. */
export async function pythonBehindShim(cwd: string, signal: AbortSignal): Promise<string> {
  const { lines } = await runChild(["python3", "-c", "import sys; print(sys.executable)"], signal, { cwd });
  return lines.at(-1) ?? "python3";
}

/** The user's own uv, or else a pinned one that pip fetches into the backend's folder. */
export async function* provideUv(directory: string, signal: AbortSignal): AsyncGenerator<string, string> {
  const works = async (...command: string[]): Promise<boolean> =>
    (await runChild([...command, "--version"], signal, { cwd: directory })).ok;
  if (await works("uv")) return "uv";
  const target = join(directory, UV_FOLDER);
  const uv = join(target, "bin", "uv");
  if (await works(uv)) return uv;
  if (!(await works("python3", "-m", "pip"))) {
    throw new BerthError(
      "backend_unavailable",
      "Installing this backend needs uv, or python3 with pip, and neither is on the PATH. Install uv (https://docs.astral.sh/uv/) and try again.",
    );
  }
  const lock = join(directory, `${UV_FOLDER}.txt`);
  await rm(target, { recursive: true, force: true });
  await writeFile(lock, UV_REQUIREMENT);
  const flags = ["--quiet", "--require-hashes", "--target", target, "-r", lock];
  const pip = [await pythonBehindShim(directory, signal), "-m", "pip", "install", ...flags];
  yield* runStep("Fetching uv", pip, signal, { cwd: directory, env: { PIP_ROOT_USER_ACTION: "ignore" } });
  return uv;
}

/** Carries the user's pip settings over to uv, except where a variable already tells uv otherwise. */
export async function indexVariables(
  directory: string,
  signal: AbortSignal,
): Promise<Record<string, string>> {
  const { lines } = await runChild(["python3", "-m", "pip", "config", "list"], signal, { cwd: directory });
  const configured = (key: string): string | undefined =>
    lines.find((line) => line.startsWith(`${key}=`))?.slice(key.length + 2, -1);
  const found: Record<string, string> = {};
  for (const { setting, variables } of PIP_SETTINGS) {
    const value =
      process.env[`PIP_${setting.toUpperCase().replaceAll("-", "_")}`] ??
      configured(`install.${setting}`) ??
      configured(`global.${setting}`);
    if (!value || variables.some((name) => process.env[name])) continue;
    found[variables[0]] = value.replaceAll("\\n", " ").trim();
  }
  return found;
}
