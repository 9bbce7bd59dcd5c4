import type {
  FinishPart,
  GenerateRequest,
  ModelDescription,
  Part,
  Progress,
  Sampling,
  Timings,
} from "../../sdk/index.ts";
import type { TaskName, TaskRequest, TaskResult, TaskStreams } from "../../sdk/tasks/index.ts";
import type { Protection } from "../backends/types.ts";
import type { ModelDefaults, StoredModel } from "../store/types.ts";
import type { Placement } from "./placement.ts";

/** Which model a request is for, and what it asks of the load. */
export interface Target {
  /** Any name that the store knows, or an alias. */
  model: string;
  backend?: string;
  /** Replaces the idle time until the model unloads; 0 unloads it once idle and -1 never. */
  keepAliveMs?: number;
  /** The least window that the request needs. A loaded model with that much is reused. */
  minContextSize?: number;
  /** The request asked for its last message to be continued, whatever the model's settings say. */
  mustContinue?: boolean;
  /** Sets `sessionMayMove` on a chat. */
  sessionMayMove?: boolean;
  /** Reads the GPUs' free memory anew, as a load does, unless the model is loaded. */
  fresh?: boolean;
  /** A further answer to a prompt that this request has sent already. Usage counts the prompt once. */
  repeatsPrompt?: boolean;
}

/** An engine's finish, with timings always present. `loadMs` is the wait for the model. */
export type TimedFinish = FinishPart & { timings: Timings; loadMs: number };
export type AnswerPart = Exclude<Part, FinishPart> | TimedFinish;

export interface ModelProfile extends ModelDescription {
  stored: StoredModel;
  format: string;
  defaults: ModelDefaults;
  backend: string;
  /** Why that backend, in a sentence. */
  reason: string;
  /** What a request that sets nothing is sampled with, as far as that is known. */
  sampling?: Sampling;
  /** The window in force, or the one that a load would get. */
  contextSize: number;
  slots: number;
  placement: Placement;
}

export interface LoadedModel {
  id: string;
  /** As spelled by the request that loaded it. */
  name: string;
  backend: string;
  /** That of the task that it last did. */
  mode: string;
  state: "loading" | "ready" | "stopping";
  pid?: number;
  sandbox: Protection;
  progress?: Progress;
  activeRequests: number;
  contextSize: number;
  slots: number;
  ramBytes: number;
  vramBytes: number;
  placement: Placement;
  /** The slower paths that its load had to take. */
  fallbacks?: string[];
  /** Unix milliseconds. */
  lastUsedAt: number;
  keepAliveMs: number;
}

/** A result that is a record also says how long the request waited for its model. */
type Timed<Result> = Result extends unknown[] | string | number ? Result : Result & { loadMs: number };

export type TaskCalls = {
  [Name in TaskName]: (
    target: Target,
    request: TaskRequest<Name>,
  ) => TaskStreams<Name> extends true ? AsyncIterable<TaskResult<Name>> : Promise<Timed<TaskResult<Name>>>;
};

/**
 * Runs models for one caller. It loads on demand, applies the model's stored defaults, refuses settings that
 * the engine lacks, and stops when the caller leaves.
 */
export interface Inference extends TaskCalls {
  generate(target: Target, request: GenerateRequest): AsyncIterable<AnswerPart>;
  /**
   * Resolves once a stream has only to wait its turn, so that its client may be sent a status. For a prompt that
   * may be too long, that is when its engine has it, since only the engine can tell.
   */
  readonly queued: Promise<void>;
  /** Resolves once the model is ready. */
  load(target: Target): Promise<void>;
  /** Unloads the model now if it is idle, else once it is. */
  unload(target: Target): Promise<void>;
  /** Loads nothing. Fails as a request would if no backend can serve the model. */
  profile(target: Target): Promise<ModelProfile>;
  loaded(): LoadedModel[];
}
