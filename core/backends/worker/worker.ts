import type { ChildProcess } from "node:child_process";
import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { rm } from "node:fs/promises";
import { createServer, type Socket } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Model, Progress } from "../../../sdk/index.ts";
import { TASKS, type TaskName } from "../../../sdk/tasks/index.ts";
import { BerthError, isOutOfFiles, messageOf } from "../../../spec/errors.ts";
import { formatDuration } from "../../../spec/units.ts";
import type { Logger } from "../../log.ts";
import { Channel } from "../../runtime/channel.ts";
import { restartReason } from "../../runtime/executable.ts";
import { addressSpaceAdvice } from "../../runtime/limits.ts";
import { killGroup, spawnGroup } from "../../runtime/process-group.ts";
import { selfCommand } from "../../runtime/self.ts";
import { denialDetails } from "../sandbox/denial.ts";
import type { Confinement } from "../sandbox/sandbox.ts";
import type { BackendDeclaration, Protection } from "../types.ts";
import { workerEnvironment } from "./environment.ts";
import { withModels } from "./models.ts";
import {
  type ArgumentOf,
  type BackendSource,
  type FromWorker,
  type Method,
  type ReportedError,
  type ResultOf,
  readLines,
  sendMessage,
  type ToWorker,
  WORKER_ARGUMENT,
} from "./protocol.ts";
import { lendFiles } from "./request-files.ts";

const OPEN_LIMIT_MS = 20_000;
/** Enough to write a large prompt cache to a slow disk. */
const CLOSE_LIMIT_MS = 60_000;
const LOG_TAIL_LINES = 8;
const MAX_OUTPUT_LINE = 16_384;
/** A socket's whole path must fit in 104 bytes on macOS, and an engine puts its own in the worker's folder. */
const MAX_TEMP_PATH = 24;

export interface WorkerOptions extends Confinement {
  source: BackendSource;
  purpose: "serve" | "install";
  logger: Logger;
  /** How long it may say nothing at all while a call is open. */
  silenceLimitMs: number;
}

export interface WorkerCallOptions {
  signal?: AbortSignal;
  silenceLimitMs?: number;
}

/** The daemon's side of one worker process. When the process ends, every open call fails with the cause. */
export class Worker {
  /** Resolves once the backend's code has loaded. Other calls may be made after that. */
  readonly opened: Promise<BackendDeclaration>;
  /** Resolves with the cause, once the process is gone. */
  readonly exited: Promise<BerthError>;
  /** Told how a load ended, unless it was stopped. It may give another error to fail with. */
  onLoadEnd?: (error?: BerthError) => BerthError | undefined;

  private readonly child: ChildProcess;
  /** The temporary folder of a confined worker. */
  private readonly scratch?: string;
  private readonly connected = Promise.withResolvers<Socket>();
  private readonly calls = new Map<number, Channel<unknown>>();
  private readonly logTail: string[] = [];
  private failure?: BerthError;
  private wasStopped = false;
  private reportedProgress?: Progress;
  private readonly warnings = new Set<string>();
  private nextId = 1;
  private messagesHeard = 0;
  private linesLogged = 0;

  constructor(private readonly options: WorkerOptions) {
    // A socket of its own keeps the protocol apart from whatever an engine prints.
    const { enclosure } = options;
    const directory = scratchFolder(enclosure !== undefined);
    this.scratch = enclosure && directory;
    const folders = [directory, ...(enclosure?.loanFolder ? [enclosure.loanFolder] : [])];
    const socketPath = join(directory, "worker.sock");
    const stopListening = (): void => {
      server.close();
      rmSync(enclosure ? socketPath : directory, { recursive: true, force: true });
    };
    const server = createServer((socket) => {
      stopListening();
      socket.on("error", () => undefined);
      const outdated = restartReason();
      if (outdated) return void this.kill(`could not start. ${outdated}`);
      readLines(socket, (line) => {
        try {
          this.receive(JSON.parse(line) as FromWorker);
        } catch {
          void this.kill("sent something that is not a message, and was stopped.");
        }
      });
      this.connected.resolve(socket);
    });
    server.on("error", (error) => this.failToStart(error)).listen(socketPath);

    const env = workerEnvironment(process.env, options.purpose);
    const command = enclosure?.command(socketPath, directory) ?? [
      ...selfCommand(),
      WORKER_ARGUMENT,
      socketPath,
    ];
    this.child = spawnGroup(command, { env, cwd: "/" }, enclosure ? folders : []);
    this.captureOutput();
    this.exited = this.exitCause().then(async (cause) => {
      stopListening();
      this.failure ??= this.error(cause, true);
      for (const call of this.calls.values()) call.close(this.failure);
      await Promise.allSettled(folders.map((folder) => rm(folder, { recursive: true, force: true })));
      return this.failure;
    });
    this.opened = this.call("open", options.source, {
      silenceLimitMs: Math.min(OPEN_LIMIT_MS, options.silenceLimitMs),
    });
    this.opened.catch(() => this.kill("could not be loaded"));
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  /** What the engine is in the middle of, if it says. */
  get progress(): Progress | undefined {
    const progress = this.reportedProgress;
    return progress && progress.done < progress.total && this.calls.size > 0 ? progress : undefined;
  }

  /** Logs what users should know of this engine, once. */
  warn(message: string): void {
    if (!this.warnings.has(message)) this.options.logger.warn(message);
    this.warnings.add(message);
  }

  get isAlive(): boolean {
    return this.failure === undefined;
  }

  get protection(): Protection {
    return this.options.protection;
  }

  get hasLostFolder(): boolean {
    return this.options.enclosure?.hasLostFolder ?? false;
  }

  /** Lets it read these models until the result is disposed. Undefined if only a new worker can. */
  lend(models: readonly Model[]): Disposable | undefined {
    const { enclosure } = this.options;
    return enclosure ? enclosure.lend(models) : new DisposableStack();
  }

  async call<Name extends Method>(
    method: Name,
    argument: ArgumentOf<Name>,
    options?: WorkerCallOptions,
  ): Promise<ResultOf<Name>> {
    let result: ResultOf<Name> | undefined;
    const onEnd = method === "load" ? this.onLoadEnd : undefined;
    try {
      for await (const item of this.stream(method, argument, options)) result = item;
    } catch (error) {
      throw (!this.wasStopped && onEnd?.(BerthError.from(error))) || error;
    }
    onEnd?.();
    return result as ResultOf<Name>;
  }

  async *stream<Name extends Method>(
    method: Name,
    argument: ArgumentOf<Name>,
    { signal, silenceLimitMs = this.options.silenceLimitMs }: WorkerCallOptions = {},
  ): AsyncGenerator<ResultOf<Name>> {
    await using loan = new AsyncDisposableStack();
    const files = TASKS[method as TaskName]?.files;
    const sent =
      files && this.scratch && this.isAlive ? await lendFiles(argument, files, this.scratch, loan) : argument;
    signal?.throwIfAborted();
    if (this.failure) throw this.failure;
    const id = this.nextId++;
    const channel = new Channel<unknown>();
    const cancel = (): void => {
      if (this.calls.delete(id)) this.send({ id, cancel: true });
      channel.close(signal?.reason);
    };
    const watch = this.watchSilence(id, method, silenceLimitMs);
    this.calls.set(id, channel);
    signal?.addEventListener("abort", cancel, { once: true });
    const locate = (model: Model): Model => this.options.enclosure?.locate(model) ?? model;
    this.send({ id, method, argument: withModels(method, sent, locate) });
    try {
      yield* channel as AsyncIterable<ResultOf<Name>>;
    } finally {
      clearInterval(watch);
      signal?.removeEventListener("abort", cancel);
      cancel();
    }
  }

  /** Lets the engine save and release what it holds, then ends the process. */
  async stop(): Promise<void> {
    const silenceLimitMs = Math.min(CLOSE_LIMIT_MS, this.options.silenceLimitMs);
    await this.call("close", undefined, { silenceLimitMs }).catch((error: unknown) => {
      if (this.isAlive) this.options.logger.warn(messageOf(error));
    });
    await this.discard();
  }

  /** Ends the process at once, through no fault of its own. */
  discard(cause = "was stopped"): Promise<void> {
    this.wasStopped = true;
    return this.kill(cause);
  }

  private async kill(cause: string, withLog = false): Promise<void> {
    if (this.failure === undefined) {
      this.failure = this.error(cause, withLog);
      killGroup(this.child.pid);
    }
    await this.exited;
  }

  private failToStart(error: Error): void {
    this.failure ??= isOutOfFiles(error)
      ? BerthError.from(error)
      : this.error(`could not start: ${error.message}`, false);
    killGroup(this.child.pid);
  }

  private send(message: ToWorker): void {
    void this.connected.promise.then((socket) => sendMessage(socket, message));
  }

  private receive(message: FromWorker): void {
    this.messagesHeard++;
    if ("fatal" in message) void this.kill(`failed: ${message.fatal}`);
    else if ("progress" in message) this.reportedProgress = message.progress;
    else if ("item" in message) this.calls.get(message.id)?.push(message.item);
    else {
      this.calls.get(message.id)?.close("error" in message ? this.reported(message.error) : undefined);
      this.calls.delete(message.id);
      if (this.calls.size === 0) this.reportedProgress = undefined;
    }
  }

  private reported({ code, message, details }: ReportedError): BerthError {
    const text =
      code === "engine_failed" ? `Backend "${this.options.source.name}" failed: ${message}` : message;
    return new BerthError(code, code === "insufficient_memory" ? text + addressSpaceAdvice() : text, {
      details,
    });
  }

  // Counts a timer's ticks and not the clock's time, so that a laptop's sleep is not taken for a hang. Any message
  // counts as a sign of life, since this call may be waiting behind others.
  private watchSilence(id: number, method: Method, limitMs: number): ReturnType<typeof setInterval> {
    const ticksAllowed = 10;
    // A large model can load for very long, and says so only in its log.
    const signsOfLife = (): number => this.messagesHeard + (method === "load" ? this.linesLogged : 0);
    let heard = signsOfLife();
    let silentTicks = 0;
    return setInterval(() => {
      silentTicks = heard === signsOfLife() && this.calls.has(id) ? silentTicks + 1 : 0;
      heard = signsOfLife();
      if (silentTicks < ticksAllowed) return;
      const advice =
        limitMs === this.options.silenceLimitMs ? " If it is only slow, raise engine_timeout." : "";
      void this.kill(
        `hung: "${method}" gave no answer for ${formatDuration(limitMs)}, so it was stopped.${advice}`,
        method === "load",
      );
    }, limitMs / ticksAllowed);
  }

  private captureOutput(): void {
    const logger = this.options.logger.withTag(this.options.source.name);
    const onLine = (line: string): void => {
      if (line.trim() === "") return;
      logger.info(line);
      this.linesLogged++;
      const isStackFrame = /^\s+at /.test(line);
      if (!isStackFrame && this.logTail.push(line.slice(0, 300)) > LOG_TAIL_LINES) this.logTail.shift();
    };
    for (const output of [this.child.stdout, this.child.stderr])
      if (output) readLines(output, onLine, MAX_OUTPUT_LINE);
  }

  private exitCause(): Promise<string> {
    return new Promise((resolve) => {
      this.child.once("error", (error) => {
        this.failToStart(error);
        resolve("could not start");
      });
      this.child.once("exit", (code, signal) => {
        const hint = signal === "SIGKILL" ? ", perhaps for lack of memory" : "";
        const cause = `${signal ? `was killed by ${signal}${hint}` : `exited with code ${code}`}. The next request starts it again.${addressSpaceAdvice()}`;
        this.child.stdin?.destroy();
        // Its last words may still be in the pipe.
        setTimeout(() => resolve(cause), this.failure ? 0 : 30);
      });
    });
  }

  private error(cause: string, withLog: boolean): BerthError {
    const log = withLog && this.logTail.length > 0 ? ` Its log ends:\n${this.logTail.join("\n")}` : "";
    return new BerthError("engine_failed", `Backend "${this.options.source.name}" ${cause}${log}`, {
      details: denialDetails(cause + log),
    });
  }
}

function scratchFolder(isForEngine: boolean): string {
  const parent = isForEngine && tmpdir().length > MAX_TEMP_PATH ? "/tmp" : tmpdir();
  try {
    return realpathSync(mkdtempSync(join(parent, "berth-")));
  } catch (error) {
    throw new BerthError(
      "engine_failed",
      `A worker needs a folder in ${parent}: ${messageOf(error)}. Make room there, or set TMPDIR to another folder.`,
    );
  }
}
