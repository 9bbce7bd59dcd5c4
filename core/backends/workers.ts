import type { BackendContext, BackendStatus, LoadContext, Model } from "../../sdk/index.ts";
import { BerthError, isOutOfFiles, messageOf } from "../../spec/errors.ts";
import type { Config } from "../config/types.ts";
import type { Logger } from "../log.ts";
import { assertSameExecutable } from "../runtime/executable.ts";
import { wasDenied } from "./sandbox/denial.ts";
import type { Role } from "./sandbox/policy.ts";
import { Sandbox, unconfined } from "./sandbox/sandbox.ts";
import { type FailedTrial, SandboxTrials } from "./sandbox/trials.ts";
import type { BackendDeclaration } from "./types.ts";
import { modelsIn } from "./worker/models.ts";
import { WorkerPool } from "./worker/pool.ts";
import type { ArgumentOf, BackendSource, ResultOf, Sent } from "./worker/protocol.ts";
import { Worker } from "./worker/worker.ts";

/** Importing a large Python engine from a cold disk can take a minute. */
const QUESTION_LIMIT_MS = 120_000;
/** An engine that compiles itself says nothing for a long time. */
const INSTALL_LIMIT_MS = 3 * 3_600_000;

type Question = "probe" | "detect" | "examine" | "plan";

export interface Start {
  role?: Role;
  /** Those that it may read from the start. */
  models?: readonly Model[];
  /** The folder that a `convert` worker writes. */
  outputDirectory?: string;
  isUnconfined?: boolean;
}

/** Starts every worker, each in the sandbox that suits its job. */
export class Workers {
  readonly pool = new WorkerPool((source) => this.start(source));
  readonly sandbox: Sandbox;
  private readonly trials: SandboxTrials;
  private readonly borrowed = new Set<Worker>();
  private closed = false;

  constructor(
    private readonly config: Config,
    private readonly logger: Logger,
  ) {
    this.sandbox = new Sandbox(config);
    this.trials = new SandboxTrials(config, this.sandbox, logger);
  }

  /** Runs `work` with a worker of its own. */
  async with<T>(source: BackendSource, start: Start, work: (worker: Worker) => Promise<T>): Promise<T> {
    await using own = this.borrow(source, start);
    await own.worker.opened;
    return await work(own.worker);
  }

  /** Loads a plugin whose needs are not known yet, with none if it can. */
  async declare(source: BackendSource): Promise<BackendDeclaration> {
    const unknown = { ...source, needs: { server: "none" } } as const;
    const open = (isUnconfined: boolean): Promise<BackendDeclaration> =>
      this.with(unknown, { role: "declare", isUnconfined }, (worker) => worker.opened);
    return open(false).catch((error: unknown) => {
      if (this.sandbox.mayLift(unknown) && !isOutOfFiles(error)) return open(true);
      throw error;
    });
  }

  /** Loads an added plugin in the worker that will serve it. */
  async open(source: BackendSource): Promise<BackendDeclaration> {
    try {
      return await this.pool.use(source, (worker) => worker.opened);
    } catch (error) {
      if (!this.sandbox.mayLift(source) || isOutOfFiles(error)) throw error;
      const declaration = await this.with(source, { isUnconfined: true }, (worker) => worker.opened);
      this.trials.lift(source.name, "it does not start in the sandbox", messageOf(error));
      return declaration;
    }
  }

  probe(backend: BackendDeclaration, context: Sent<BackendContext>): Promise<BackendStatus> {
    const alone = (start: Start) => () => this.with(backend, start, (it) => this.call(it, "probe", context));
    return this.trials.probe(backend, {
      serving: () => this.ask(backend, "probe", context),
      unpacking: alone({ role: "unpack" }),
      unconfined: alone({ isUnconfined: true }),
      discard: () => this.pool.discard(backend.name),
    });
  }

  /** Puts a short question to the backend's idle worker. */
  async ask<Name extends Question>(
    backend: BackendDeclaration,
    method: Name,
    argument: ArgumentOf<Name>,
  ): Promise<ResultOf<Name>> {
    const models = modelsIn(method, argument);
    const alone = (start: Start): Promise<ResultOf<Name>> =>
      this.with(backend, start, (worker) => this.call(worker, method, argument));
    try {
      return await this.pool.use(backend, async (idle) => {
        using loan = this.isCurrent(idle, backend) ? idle.lend(models) : undefined;
        return await (loan ? this.call(idle, method, argument) : alone({ models }));
      });
    } catch (error) {
      if (!models[0] || !this.trials.mayTry(backend, models[0], BerthError.from(error))) throw error;
      this.trials.noteTried(backend, models[0]);
      const answer = await alone({ isUnconfined: true });
      this.trials.lift(backend.name, "it cannot read a model in the sandbox", messageOf(error));
      await this.pool.discard(backend.name);
      return answer;
    }
  }

  /** A worker for this load, which is the caller's to stop. */
  take(backend: BackendDeclaration, context: Sent<LoadContext>, failedTrial?: FailedTrial): Worker {
    if (failedTrial && this.trials.mayTry(backend, context.model, failedTrial))
      return this.startTrial(backend, context.model, failedTrial);
    const models = modelsIn("load", context);
    // Other programs key what they compile by the model's path, and that of a loan is never the same twice.
    const needsRealPath = backend.needs?.programs !== undefined && this.sandbox.confines(backend);
    const idle = needsRealPath ? undefined : this.pool.take(backend.name);
    const worker =
      idle && this.isCurrent(idle, backend) && idle.lend(models) ? idle : this.start(backend, { models });
    if (worker !== idle) void idle?.discard();
    if (worker.protection.state !== "unconfined")
      worker.onLoadEnd = (error) => this.trials.confinedLoadEnded(backend, context.model, error);
    return worker;
  }

  async *change(
    backend: BackendSource,
    action: "install" | "uninstall",
    context: Sent<BackendContext>,
    signal?: AbortSignal,
    isUnconfined = false,
  ): AsyncGenerator<string> {
    // On macOS any failure may be the profile's.
    let isSuspect = true;
    try {
      await using own = this.borrow(backend, { role: "install", isUnconfined });
      await own.worker.opened;
      isSuspect = process.platform === "darwin";
      if (action === "uninstall") await own.worker.call("uninstall", context);
      else yield* own.worker.stream("install", context, { signal, silenceLimitMs: INSTALL_LIMIT_MS });
    } catch (error) {
      const mayRetry = !isUnconfined && !signal?.aborted && this.sandbox.mayLift(backend);
      if (!mayRetry || !(isSuspect || wasDenied(error))) throw error;
      yield `Trying again unconfined, as it failed in the sandbox: ${messageOf(error)}`;
      yield* this.change(backend, action, context, signal, true);
    }
  }

  /** For a backend whose code or engine has changed. */
  async forget(name: string): Promise<void> {
    this.trials.forget(name);
    await this.pool.discard(name);
  }

  /** Ends all but the workers that loads have taken. */
  async close(): Promise<void> {
    this.closed = true;
    await Promise.all([this.pool.close(), ...[...this.borrowed].map((worker) => worker.discard())]);
  }

  /** Only this worker is unconfined. The backend's others follow once it has loaded what the sandbox could not. */
  private startTrial(backend: BackendDeclaration, model: Model, failure: FailedTrial): Worker {
    this.logger.warn(`Trying ${model.name} unconfined, as it failed in the sandbox: ${failure.message}`);
    const worker = this.start(backend, { isUnconfined: true });
    worker.onLoadEnd = (error) => {
      this.trials.noteTried(backend, model);
      if (!error) this.trials.lift(backend.name, "a load failed in the sandbox", failure.message);
      return error;
    };
    return worker;
  }

  /** A trial may have changed the backend's protection since the worker started. */
  private isCurrent(worker: Worker, backend: BackendSource): boolean {
    return worker.protection.detail === this.sandbox.protection(backend).detail;
  }

  private call<Name extends Question>(
    worker: Worker,
    method: Name,
    argument: ArgumentOf<Name>,
  ): Promise<ResultOf<Name>> {
    const silenceLimitMs = Math.min(QUESTION_LIMIT_MS, this.config.engineTimeoutMs);
    return worker.call(method, argument, { silenceLimitMs });
  }

  private borrow(source: BackendSource, start: Start): { worker: Worker } & AsyncDisposable {
    const worker = this.start(source, start);
    this.borrowed.add(worker);
    const dispose = (): Promise<void> => worker.discard().finally(() => this.borrowed.delete(worker));
    return { worker, [Symbol.asyncDispose]: dispose };
  }

  private start(
    source: BackendSource,
    { role = "serve", models, outputDirectory, isUnconfined }: Start = {},
  ): Worker {
    if (this.closed) throw new BerthError("cancelled", "Berth is shutting down.");
    assertSameExecutable();
    return new Worker({
      ...(isUnconfined
        ? unconfined("it failed in the sandbox")
        : this.sandbox.confine(source, role, models, outputDirectory)),
      source: { name: source.name, entry: source.entry },
      purpose: role === "install" ? "install" : "serve",
      logger: this.logger,
      silenceLimitMs: this.config.engineTimeoutMs,
    });
  }
}
