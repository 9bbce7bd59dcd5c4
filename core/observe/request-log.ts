import type { CacheDivergence, FinishReason, ToolCall, Usage } from "../../sdk/index.ts";
import type { Tally } from "../../sdk/tasks/index.ts";
import type { BerthError, ErrorCode } from "../../spec/errors.ts";
import type { InferenceObserver } from "../scheduler/inference.ts";
import type { LoadPlan } from "../scheduler/planner.ts";
import type { AnswerPart, TimedFinish } from "../scheduler/types.ts";

const MAX_RECORDS = 500;
/** All bodies together; the oldest are dropped first. */
const MAX_KEPT_CHARACTERS = 4 * 1024 * 1024;
const MAX_BODY_CHARACTERS = 512 * 1024;
const MAX_ERROR_CHARACTERS = 1000;
const QUOTING_CODES: readonly ErrorCode[] = ["invalid_request", "unsupported_setting"];

export interface RequestBodies {
  /** The JSON that the client sent. */
  request: string;
  text: string;
  reasoning: string;
  toolCalls: ToolCall[];
  cacheDivergence?: CacheDivergence;
  /** Whether the request or the answer was too long to keep whole. */
  truncated: boolean;
}

/** What the caller sent as `x-request-id` and `traceparent`. */
export interface CallerTrace {
  callerRequestId?: string;
  traceparent?: string;
}

export interface RequestOrigin extends CallerTrace {
  id: string;
  method: string;
  url: string;
  dialect: string;
  /** The name of its API key, or else its address. */
  caller: string;
  keyName?: string;
  userAgent: string;
}

export interface RequestRecord extends RequestOrigin {
  /** Unix milliseconds. */
  startedAt: number;
  /** As the request spelled it. */
  model: string;
  /** The stored model's first tag; these three are unknown until the model is found. */
  modelName?: string;
  modelId?: string;
  backend?: string;
  /** Unknown while it runs. A failure in mid-stream gets that failure's status. */
  status?: number;
  error?: string;
  usage?: Usage;
  /** An estimate for answers that were cut short, and so reported no usage. */
  unfinishedTokens?: number;
  /** Inputs of which only the start was embedded. */
  truncatedInputs?: number;
  audioSeconds?: number;
  finishReason?: FinishReason;
  loadMs?: number;
  firstTokenMs?: number;
  tokensPerSecond?: number;
  durationMs?: number;
  bodies?: RequestBodies;
}

/** The latest requests that used a model, in bounded memory. */
export class RequestLog {
  readonly records: RequestRecord[] = [];
  private readonly listeners = new Set<(record: RequestRecord) => void>();

  constructor(public keepsBodies: boolean) {}

  /** Turning it off also drops the text that was kept. */
  keepBodies(isOn: boolean): void {
    this.keepsBodies = isOn;
    if (!isOn) for (const record of this.records) record.bodies = undefined;
  }

  /** A failure as one short line. A refusal may quote the request, so its words are kept only if bodies are. */
  describe(error: BerthError): string {
    if (!this.keepsBodies && QUOTING_CODES.includes(error.code)) return error.code;
    const cut = error.message.length > MAX_ERROR_CHARACTERS ? "…" : "";
    // A slice would keep the whole message alive.
    return Buffer.from(error.message.slice(0, MAX_ERROR_CHARACTERS)).toString().replaceAll("\n", " ") + cut;
  }

  /** Hears of each record when it starts and when it ends. Returns the function that unsubscribes. */
  subscribe(listener: (record: RequestRecord) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  publish(record: RequestRecord): void {
    if (record.status === undefined && this.records.push(record) > MAX_RECORDS) this.records.shift();
    let kept = 0;
    for (const each of this.records.toReversed()) {
      if (each.bodies)
        kept += each.bodies.request.length + each.bodies.text.length + each.bodies.reasoning.length;
      if (kept > MAX_KEPT_CHARACTERS) each.bodies = undefined;
    }
    for (const listener of this.listeners) listener(record);
  }
}

/** Fills in one record. A request that never asks for a model leaves none. */
export class RequestRecorder implements InferenceObserver {
  record?: RequestRecord;
  body = "";
  private readonly startedAt = Date.now();
  private answerLength = 0;
  /** One request may ask for several answers at once. */
  private openAnswers = 0;
  /** The prompts that engines said they had started on, and one token for each piece of text since. */
  private tokensSeen = 0;

  constructor(
    private readonly log: RequestLog,
    private readonly origin: RequestOrigin,
  ) {}

  asked(model: string): void {
    if (this.record) return;
    this.record = { ...this.origin, startedAt: this.startedAt, model: model.slice(0, 500) };
    if (this.log.keepsBodies) {
      const truncated = this.body.length > MAX_BODY_CHARACTERS;
      // A slice would keep the whole body alive.
      const request = truncated ? Buffer.from(this.body.slice(0, MAX_BODY_CHARACTERS)).toString() : this.body;
      this.record.bodies = { request, text: "", reasoning: "", toolCalls: [], truncated };
    }
    this.log.publish(this.record);
  }

  planned({ stored, backend }: LoadPlan): void {
    if (this.record)
      Object.assign(this.record, {
        modelName: stored.tags[0] ?? stored.id,
        modelId: stored.id,
        backend: backend.name,
      });
  }

  part(part: AnswerPart, repeatsPrompt = false): void {
    const { record } = this;
    if (!record || part.type === "logprobs" || part.type === "prompt-logprobs") return;
    if (part.type === "start") {
      this.openAnswers++;
      if (!repeatsPrompt) this.tokensSeen += part.promptTokens ?? 0;
      return;
    }
    if (part.type === "finish") this.openAnswers--;
    else this.tokensSeen++;
    record.firstTokenMs ??= Date.now() - this.startedAt;
    if (part.type === "finish") this.finish(record, part, repeatsPrompt);
    else this.keep(part);
  }

  private finish(record: RequestRecord, part: TimedFinish, repeatsPrompt: boolean): void {
    this.count(repeatsPrompt ? { ...part.usage, promptTokens: 0, cachedTokens: 0 } : part.usage);
    record.finishReason = part.reason;
    record.loadMs ??= Math.round(part.loadMs);
    if (part.timings.completionMs > 0)
      record.tokensPerSecond = (part.usage.completionTokens * 1000) / part.timings.completionMs;
    if (record.bodies) record.bodies.cacheDivergence ??= part.cacheDivergence;
  }

  counted({
    promptTokens,
    cachedTokens = 0,
    completionTokens = 0,
    truncatedInputs,
    audioSeconds,
    text,
  }: Tally): void {
    if (!this.record) return;
    if (truncatedInputs) this.record.truncatedInputs = truncatedInputs;
    if (audioSeconds !== undefined) this.record.audioSeconds = audioSeconds;
    if (promptTokens !== undefined) this.count({ promptTokens, cachedTokens, completionTokens });
    if (text) this.keep({ type: "text", delta: text });
  }

  end(status: number, error: BerthError | undefined): void {
    if (!this.record) return;
    const { promptTokens = 0, completionTokens = 0 } = this.record.usage ?? {};
    Object.assign(this.record, {
      status,
      unfinishedTokens:
        this.openAnswers > 0 ? Math.max(0, this.tokensSeen - promptTokens - completionTokens) : undefined,
      error: error && this.log.describe(error),
      durationMs: Date.now() - this.startedAt,
    });
    this.log.publish(this.record);
  }

  private count(usage: Usage): void {
    if (!this.record) return;
    const total = this.record.usage ?? { promptTokens: 0, cachedTokens: 0, completionTokens: 0 };
    for (const key of ["promptTokens", "cachedTokens", "completionTokens"] as const) total[key] += usage[key];
    this.record.usage = total;
  }

  private keep(
    part: Exclude<AnswerPart, { type: "start" | "logprobs" | "prompt-logprobs" | "finish" }>,
  ): void {
    const bodies = this.record?.bodies;
    if (!bodies) return;
    this.answerLength += part.type === "tool-call" ? part.name.length : part.delta.length;
    const lastCall = bodies.toolCalls.at(-1);
    if (this.answerLength > MAX_BODY_CHARACTERS) bodies.truncated = true;
    else if (part.type === "tool-call")
      bodies.toolCalls.push({ id: part.id, name: part.name, arguments: "" });
    else if (part.type !== "tool-arguments") bodies[part.type] += part.delta;
    else if (lastCall) lastCall.arguments += part.delta;
  }
}
