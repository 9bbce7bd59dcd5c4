import { existsSync } from "node:fs";
import { access, constants, statfs } from "node:fs/promises";
import { createServer } from "node:net";
import { dirname } from "node:path";
import type { Backend, BackendStatus } from "../../../sdk/index.ts";
import { messageOf, systemCodeOf } from "../../../spec/errors.ts";
import { formatBytes } from "../../../spec/units.ts";
import type { BackendReport } from "../../api/runner/backend-routes.ts";
import type { RunningModel } from "../../api/runner/engine-routes.ts";
import type { BackendDeclaration } from "../../backends/types.ts";
import type { Client } from "../../client/client.ts";
import { homePaths } from "../../config/home.ts";
import type { Config } from "../../config/types.ts";
import { whyNothingRunsIn } from "../../runtime/limits.ts";
import { memoryLimit, PLATFORM } from "../../runtime/machine.ts";
import { createServices } from "../../services.ts";
import type { Finding } from "./finding.ts";
import { sandboxFindings } from "./sandbox-check.ts";

/** About what a 4-bit model of 7 billion parameters needs, on disk and in memory. */
const COMMON_MODEL_BYTES = 5 * 1024 ** 3;

export async function checkBackends(
  config: Config,
  builtins: readonly Backend[],
  daemon?: Client,
): Promise<Finding[]> {
  const services = await createServices(config, builtins);
  try {
    const { usable, broken } = await services.backends.list();
    const here = usable.filter(({ platforms }) => platforms?.includes(PLATFORM) ?? true);
    const statuses = await Promise.all(
      here.map(({ name }) => services.backends.status(name).catch(messageOf)),
    );
    const known = statuses.filter((status) => typeof status !== "string");
    const severity = known.some(({ installed }) => installed) ? "warning" : "problem";
    const installed = here.filter((_, index) => (statuses[index] as BackendStatus).installed);
    // A running daemon may have other settings, or have found that a load needs more.
    const protections =
      (await daemon?.json<BackendReport[]>("GET", "/engines/_backends").catch(() => undefined)) ??
      installed.map((backend) => ({ name: backend.name, sandbox: services.backends.protection(backend) }));
    const running = (await daemon?.json<RunningModel[]>("GET", "/engines/ps").catch(() => undefined)) ?? [];
    return [
      ...gpuFindings(known),
      ...sandboxFindings(protections),
      ...here.map((backend, index) => backendFinding(backend, statuses[index] ?? "", severity)),
      ...here.flatMap(({ name }, index) => slowerPaths(name, (statuses[index] as BackendStatus).fallbacks)),
      ...running.flatMap(({ model_name, fallbacks }) => slowerPaths(model_name, fallbacks)),
      ...broken.map(
        ({ name, problem }): Finding => ({
          check: name,
          level: "warning",
          detail: "cannot be loaded",
          fix: problem,
        }),
      ),
    ];
  } finally {
    await services.close();
  }
}

function gpuFindings(statuses: readonly BackendStatus[]): Finding[] {
  const gpu = statuses.find(({ accelerator }) => accelerator)?.accelerator;
  const detail = gpu
    ? `${gpu.name}, ${formatBytes(gpu.freeBytes)} of ${formatBytes(gpu.totalBytes)} free`
    : "none in use; models run on the CPU";
  const warnings = statuses.flatMap(({ gpuWarning }) => gpuWarning ?? []);
  if (warnings.length === 0) return [{ check: "gpu", level: gpu ? "ok" : "note", detail }];
  return warnings.map((fix) => ({ check: "gpu", level: "warning", detail, fix }));
}

function slowerPaths(check: string, fallbacks: readonly string[] = []): Finding[] {
  return fallbacks.map((fix) => ({ check, level: "warning", detail: "takes a slower path", fix }));
}

/** `status` is text if the backend could not be asked. */
function backendFinding(
  { name: check, installable }: BackendDeclaration,
  status: BackendStatus | string,
  severity: "warning" | "problem",
): Finding {
  if (typeof status === "string") return { check, level: severity, detail: "does not start", fix: status };
  const words = (first: string): string => [first, status.detail].filter(Boolean).join(": ");
  if (status.installed) return { check, level: "ok", detail: words(status.version ?? "installed") };
  const detail = words("not installed");
  const fix = installable ? `To use it, run "berth backend install ${check}".` : undefined;
  if (severity === "warning") return { check, level: "note", detail, fix };
  return { check, level: "problem", detail, fix: fix ?? "Install this backend or another: none is ready." };
}

export function checkMemory({ memoryLimitBytes }: Config): Finding[] {
  const machine = memoryLimit();
  const isCapped = memoryLimitBytes !== undefined && memoryLimitBytes < machine;
  const bytes = isCapped ? memoryLimitBytes : machine;
  const detail = isCapped
    ? `${formatBytes(bytes)} of ${formatBytes(machine)}, by memory_limit`
    : formatBytes(bytes);
  if (bytes >= COMMON_MODEL_BYTES) return [{ check: "memory", level: "ok", detail }];
  const fix = `Choose models well under that size${isCapped ? ", or raise memory_limit" : ""}.`;
  return [{ check: "memory", level: "warning", detail, fix }];
}

export async function checkDisk(home: string): Promise<Finding[]> {
  let folder = home;
  while (!existsSync(folder)) folder = dirname(folder);
  if (await access(folder, constants.W_OK).catch(() => true)) {
    const fix = "Make it yours, or set BERTH_HOME to a folder that is.";
    return [{ check: "disk", level: "problem", detail: `${folder} is not writable`, fix }];
  }
  const obstacle = whyNothingRunsIn(homePaths(home).backends);
  if (obstacle)
    return [{ check: "disk", level: "warning", detail: "programs cannot run from it", fix: obstacle }];
  const { bavail, bsize } = await statfs(folder);
  const detail = `${formatBytes(bavail * bsize)} free for ${home}`;
  if (bavail * bsize >= COMMON_MODEL_BYTES) return [{ check: "disk", level: "ok", detail }];
  const fix = 'Free some with "berth prune" and "berth rm", or set BERTH_HOME to a larger disk.';
  return [{ check: "disk", level: "warning", detail, fix }];
}

export async function checkPort(
  { host, port, socket }: Config,
  daemon: Client | undefined,
): Promise<Finding[]> {
  const check = "port";
  if (daemon) return [{ check, level: "ok", detail: `Berth answers at ${daemon.address}` }];
  if (socket) return [{ check, level: "ok", detail: `not running; it will listen on ${socket}` }];
  const failure = await new Promise<Error | undefined>((resolve) => {
    const server = createServer().on("error", resolve);
    server.listen(port, host, () => server.close(() => resolve(undefined)));
  });
  if (!failure) return [{ check, level: "ok", detail: `not running; ${host}:${port} is free` }];
  if (systemCodeOf(failure) !== "EADDRINUSE") {
    const detail = `cannot listen on ${host}:${port}: ${failure.message}`;
    return [{ check, level: "problem", detail, fix: "Set another host or port in config.yaml." }];
  }
  const fix = "Stop that program (Docker Model Runner uses 12434 too), or set another port in config.yaml.";
  return [{ check, level: "problem", detail: `another program listens on ${host}:${port}`, fix }];
}
