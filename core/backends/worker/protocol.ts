import type { Socket } from "node:net";
import type {
  BackendContext,
  BackendStatus,
  Cluster,
  ConvertContext,
  Engine,
  EngineSetting,
  LoadContext,
  MemoryEstimate,
  MemoryPlan,
  Model,
  ModelContext,
  ModelDescription,
  Needs,
  PlanContext,
  Progress,
} from "../../../sdk/index.ts";
import type { TaskName } from "../../../sdk/tasks/index.ts";
import type { ErrorCode, ErrorDetails } from "../../../spec/errors.ts";
import type { BackendDeclaration } from "../types.ts";

export const WORKER_ARGUMENT = "__worker";
/** Runs the part of the sandbox that comes before a worker. */
export const LAUNCHER_ARGUMENT = "__confine";
/** A worker that may not connect finds its socket open as this. */
export const CHANNEL_FD = 200;

export type EngineMethod = TaskName | "clearCache";

export interface EngineFacts {
  methods: EngineMethod[];
  settings: EngineSetting[];
  contextSize?: number;
  fallbacks?: string[];
}

/** A context as it crosses to the worker, which adds the signal. */
export type Sent<Context> = Omit<Context, "signal" | "onProgress" | "onFallback">;

/** Where a backend's code is: among the built-in ones, or in an added plugin's entry file. */
export interface BackendSource {
  name: string;
  entry?: string;
  needs?: Needs;
}

/** What a worker can be asked. Calls that return an iterable stream their items. */
export type WorkerApi = {
  open(source: BackendSource, signal: AbortSignal): Promise<BackendDeclaration>;
  /** What is wrong with the declaration. From then on, every result is held strictly to the contract. */
  review(nothing: undefined, signal: AbortSignal): Promise<string[]>;
  probe(context: Sent<BackendContext>, signal: AbortSignal): Promise<BackendStatus>;
  install(context: Sent<BackendContext>, signal: AbortSignal): AsyncIterable<string>;
  uninstall(context: Sent<BackendContext>, signal: AbortSignal): Promise<void>;
  detect(model: Model, signal: AbortSignal): Promise<string | undefined>;
  convert(context: Sent<ConvertContext>, signal: AbortSignal): Promise<void>;
  examine(context: Sent<ModelContext>, signal: AbortSignal): Promise<Examination>;
  plan(context: Sent<PlanContext>, signal: AbortSignal): Promise<MemoryPlan>;
  load(context: Sent<LoadContext>, signal: AbortSignal): Promise<EngineFacts>;
  cluster(context: Sent<LoadContext>, signal: AbortSignal): Promise<Cluster | undefined>;
  close(nothing: undefined, signal: AbortSignal): Promise<void>;
  clearCache(nothing: undefined, signal: AbortSignal): Promise<void>;
} & { [Method in TaskName]: NonNullable<Engine[Method]> };

export interface Examination {
  description: ModelDescription;
  estimate: MemoryEstimate;
  /** Whether the backend has a `plan` hook. */
  plans: boolean;
}

export type Method = keyof WorkerApi;
export type ArgumentOf<Name extends Method> = Parameters<WorkerApi[Name]>[0];
export type ResultOf<Name extends Method> =
  ReturnType<WorkerApi[Name]> extends AsyncIterable<infer Item> ? Item : Awaited<ReturnType<WorkerApi[Name]>>;

export type ToWorker = { id: number; method: Method; argument: unknown } | { id: number; cancel: true };

export interface ReportedError {
  code: ErrorCode;
  message: string;
  details: ErrorDetails;
}

/** A call is answered by its items, and then by `done` or `error`. */
export type FromWorker =
  | { id: number; item: unknown }
  | { id: number; done: true }
  | { id: number; error: ReportedError }
  | { progress: Progress }
  | { fatal: string };

export function sendMessage(socket: Socket, message: ToWorker | FromWorker): void {
  if (socket.writable) socket.write(`${JSON.stringify(message)}\n`);
}

/** Calls `onLine` for each line of a text stream, and breaks one that grows past `maxLength`. */
export function readLines(
  stream: NodeJS.ReadableStream,
  onLine: (line: string) => void,
  maxLength = Number.POSITIVE_INFINITY,
): void {
  let unfinished = "";
  stream.setEncoding("utf8");
  stream.on("data", (chunk: string) => {
    const lines = chunk.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = (lines.at(-1)?.length ?? 0) > maxLength ? "" : (lines.pop() ?? "");
    for (const line of lines) onLine(line);
  });
  stream.on("end", () => unfinished !== "" && onLine(unfinished));
}
