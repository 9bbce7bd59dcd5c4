import { existsSync, statSync } from "node:fs";
import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import type { BackendStatus, Model } from "../../../sdk/index.ts";
import { BerthError, type ErrorCode, isOutOfFiles, messageOf } from "../../../spec/errors.ts";
import { homePaths } from "../../config/home.ts";
import type { Config } from "../../config/types.ts";
import type { Logger } from "../../log.ts";
import { readTextIfExists, writeFileAtomic } from "../../runtime/files.ts";
import { PLATFORM } from "../../runtime/machine.ts";
import { VERSION } from "../../version.ts";
import type { BackendDeclaration } from "../types.ts";
import { wasDenied } from "./denial.ts";
import { makeNvidiaDevices } from "./nvidia-devices.ts";
import { backendFolders, gpuDevices } from "./policy.ts";
import type { Sandbox } from "./sandbox.ts";

/** An engine that is missing outside the sandbox too may be installed by hand later. */
const COMPARE_AGAIN_MS = 60_000;
/** The other codes blame the model, the request or the memory. */
const START_FAILURES: readonly ErrorCode[] = ["engine_failed", "backend_unavailable"];

/** The ways in which a trial can probe a backend. */
export interface Probes {
  /** In the worker that will take the next load. */
  serving(): Promise<BackendStatus>;
  unpacking(): Promise<BackendStatus>;
  unconfined(): Promise<BackendStatus>;
  /** Ends the worker of `serving`. */
  discard(): Promise<void>;
}

type Outcome = PromiseSettledResult<BackendStatus>;

/** A probe that the daemon had no free file for says nothing of the sandbox, so that failure is thrown. */
async function settled(probe: Promise<BackendStatus>): Promise<Outcome> {
  const [outcome] = await Promise.allSettled([probe]);
  if (outcome.status === "rejected" && isOutOfFiles(outcome.reason)) throw outcome.reason;
  return outcome;
}

/** How well a probe went. A GPU with a warning may be the second best, as Vulkan is where CUDA could not start. */
const RANK = { failed: 0, notInstalled: 1, cpu: 2, gpuWithWarning: 3, gpu: 4 } as const;

function rank(outcome: Outcome): number {
  if (outcome.status === "rejected") return RANK.failed;
  const { installed, accelerator, devices = [], gpuWarning } = outcome.value;
  if (!installed) return RANK.notInstalled;
  if (!accelerator && devices.length === 0) return RANK.cpu;
  return gpuWarning ? RANK.gpuWithWarning : RANK.gpu;
}

async function emptyFolder(folder: string): Promise<void> {
  for (const name of await readdir(folder)) await rm(join(folder, name), { recursive: true, force: true });
}

/** A load that failed in the sandbox. The request that gets this may try it once more, unconfined. */
export class FailedTrial extends BerthError {}

/** Finds the backends that work only outside the sandbox, and under `auto` lets them out. */
export class SandboxTrials {
  private readonly trustedUntil = new Map<string, number>();
  /** For each backend, the models that have had their one try outside the sandbox. */
  private readonly tried = new Map<string, Set<string>>();

  constructor(
    private readonly config: Config,
    private readonly sandbox: Sandbox,
    private readonly logger: Logger,
  ) {}

  /** No probe reads a model, so trying one unconfined puts nothing from the internet outside the sandbox. */
  async probe(backend: BackendDeclaration, probes: Probes): Promise<BackendStatus> {
    const { name, needs } = backend;
    await makeNvidiaDevices();
    let outcome = await (needs?.unpacks && this.sandbox.confines(backend)
      ? this.probeUnpacked(backend, probes)
      : settled(probes.serving()));

    const hasGpu = PLATFORM === "darwin-arm64" || gpuDevices().length > 0;
    const isInDoubt = rank(outcome) < (backend.probes && hasGpu ? RANK.gpu : RANK.cpu);
    if (isInDoubt && this.sandbox.mayLift(backend) && (this.trustedUntil.get(name) ?? 0) < Date.now()) {
      this.trustedUntil.set(
        name,
        rank(outcome) >= RANK.cpu ? Number.POSITIVE_INFINITY : Date.now() + COMPARE_AGAIN_MS,
      );
      const free = await settled(probes.unconfined());
      if (rank(free) > rank(outcome)) {
        // Compare again with an empty cache, or a worker could spoil it to get later workers out of the sandbox.
        await probes.discard();
        await emptyFolder(backendFolders(this.config.home, name).cacheDirectory);
        outcome = await settled(probes.serving());
      }
      if (rank(free) > rank(outcome)) {
        const cause = outcome.status === "rejected" ? messageOf(outcome.reason) : outcome.value.detail;
        this.lift(
          name,
          `it ${rank(outcome) >= RANK.cpu ? "finds no GPU" : "does not start"} in the sandbox`,
          cause,
        );
        await probes.discard();
        outcome = free;
      }
    }
    if (outcome.status === "rejected") throw outcome.reason;
    return outcome.value;
  }

  lift(name: string, reason: string, cause = "it does not say why"): void {
    this.sandbox.lifted.set(name, reason);
    this.logger.warn(
      `The backend ${name} runs unconfined, as ${reason}: ${cause}\nIf it needs a path, add that to sandbox_read or sandbox_write in config.yaml.`,
    );
  }

  /** For a backend whose code or engine has changed. */
  forget(name: string): void {
    for (const known of [this.sandbox.lifted, this.trustedUntil, this.tried]) known.delete(name);
  }

  /**
   * Whether a model that failed in the sandbox may have its one try outside. A model could fail on purpose to get
   * out, so on Linux none may once the backend is known to work confined. The profile for macOS is not proven.
   */
  mayTry(backend: BackendDeclaration, model: Model, error: BerthError): boolean {
    const { name, entry, installable } = backend;
    // The built-in engine's probe starts all of it, and so proves it.
    const isProven =
      process.platform === "linux" && (!(entry || installable) || existsSync(this.record(name, "loaded")));
    const isSuspect = START_FAILURES.includes(error.code) || wasDenied(error);
    return !isProven && isSuspect && !this.tried.get(name)?.has(model.id) && this.sandbox.mayLift(backend);
  }

  noteTried({ name }: BackendDeclaration, model: Model): void {
    this.tried.set(name, (this.tried.get(name) ?? new Set()).add(model.id));
  }

  /** Notes how a load in the sandbox ended, and returns the error to report. */
  confinedLoadEnded(backend: BackendDeclaration, model: Model, error?: BerthError): BerthError | undefined {
    if (!error) return void this.note(this.record(backend.name, "loaded"));
    if (!this.mayTry(backend, model, error)) return withSandboxAdvice(error);
    return new FailedTrial(error.code, error.message, { details: error.details });
  }

  private async probeUnpacked(backend: BackendDeclaration, probes: Probes): Promise<Outcome> {
    const { size, mtimeMs } = statSync(process.execPath);
    const options = this.config.backends[backend.name];
    const stamp = JSON.stringify([VERSION, size, mtimeMs, backend.revision, options, gpuDevices()]);
    const record = this.record(backend.name, "unpacked");
    if ((await readTextIfExists(record)) === stamp) {
      const outcome = await settled(probes.serving());
      // After a change of driver, the build that would end a warning may not be unpacked yet.
      if (outcome.status === "fulfilled" && outcome.value.installed && !outcome.value.gpuWarning)
        return outcome;
    }
    await probes.discard();
    const unpacked = await settled(probes.unpacking());
    if (rank(unpacked) < RANK.cpu) return unpacked;
    await writeFileAtomic(record, stamp).catch(() => undefined);
    return settled(probes.serving());
  }

  private record(name: string, fact: "loaded" | "unpacked"): string {
    return join(homePaths(this.config.home).sandboxTrials, `${name}.${fact}`);
  }

  private note(record: string): void {
    if (!existsSync(record)) void writeFileAtomic(record, "").catch(() => undefined);
  }
}

export function withSandboxAdvice(error: BerthError): BerthError {
  if (!wasDenied(error)) return error;
  const advice = `It ran in the sandbox. A plugin lists what it uses in "needs"; you can add a path to sandbox_read or sandbox_write in config.yaml.`;
  return new BerthError(error.code, `${error.message}\n${advice}`, { details: error.details });
}
