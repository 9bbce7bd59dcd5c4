import type { Usage } from "../../../../sdk/index.ts";
import type { BerthError } from "../../../../spec/errors.ts";
import type { AnswerPart, TimedFinish } from "../../../scheduler/types.ts";
import { blockEvents, encodeLogprobs, newId, unixSeconds } from "../../common/answer.ts";
import { encodeError } from "../dialect.ts";
import type { Item } from "./items.ts";
import { type ItemEvent, type Logprobs, type OutputItem, type OutputOptions, outputItem } from "./output.ts";

export interface ResponseEvent {
  type: string;
  [field: string]: unknown;
}

export interface ResponseObject {
  id: string;
  output: Item[];
  [field: string]: unknown;
}

/** Builds one response object from the parts of an answer, and tells each step as an event. */
export class ResponseEncoder {
  readonly response: ResponseObject;
  private item: OutputItem | undefined;
  private logprobs: Logprobs = [];
  private hasOpened = false;

  constructor(
    settings: object,
    private readonly options: OutputOptions & { onFinish(response: ResponseObject): void },
  ) {
    this.response = {
      id: newId("resp_"),
      object: "response",
      created_at: unixSeconds(),
      status: "in_progress",
      completed_at: null,
      error: null,
      incomplete_details: null,
      ...settings,
      output: [],
      usage: null,
    };
  }

  /** An event shares objects with the response, so it must be written out before the next is asked for. */
  async *events(parts: AsyncIterable<AnswerPart> | Iterable<AnswerPart>): AsyncGenerator<ResponseEvent> {
    for await (const event of blockEvents(parts)) {
      switch (event.type) {
        case "start":
          yield* this.opening();
          break;
        case "logprobs":
          this.logprobs.push(...encodeLogprobs(event.tokens));
          break;
        case "open":
          this.item = outputItem(event.block, this.options);
          yield this.itemEvent("added", this.item.snapshot("in_progress"));
          yield* this.inside(this.item.open());
          break;
        case "delta":
          yield* this.inside(this.item?.delta(event.delta, this.logprobs.splice(0)));
          break;
        case "close":
          yield* this.close(event.cut);
          break;
        case "finish":
          yield this.finish(event);
      }
    }
  }

  /** The events that clients demand before any other, a heartbeat included. They are given once. */
  private opening(): ResponseEvent[] {
    const types = this.hasOpened ? [] : ["response.created", "response.in_progress"];
    this.hasOpened = true;
    return types.map((type) => ({ type, response: this.response }));
  }

  /** The protocol has no event for it, so this repeats the state so far. OpenAI's SDK takes that as its own. */
  heartbeat(): ResponseEvent[] {
    const open = this.item ? [{ ...this.item.snapshot("incomplete"), status: "in_progress" }] : [];
    const response = { ...this.response, output: [...this.response.output, ...open] };
    return [...this.opening(), { type: "response.in_progress", response }];
  }

  failure(error: BerthError): ResponseEvent[] {
    const { code, message, param } = encodeError(error);
    Object.assign(this.response, { status: "failed", error: { code, message } });
    return [
      // The API's reference has the fields at the top, while the API sends them nested; clients read either.
      { type: "error", code, message, param, error: encodeError(error) },
      { type: "response.failed", response: this.response },
    ];
  }

  private *close(cut: boolean): Generator<ResponseEvent> {
    if (!this.item) return;
    yield* this.inside(this.item.close(this.logprobs.splice(0)));
    const item = this.item.snapshot(cut ? "incomplete" : "completed");
    yield this.itemEvent("done", item);
    this.response.output.push(item);
    this.item = undefined;
  }

  private itemEvent(step: "added" | "done", item: Item): ResponseEvent {
    return { type: `response.output_item.${step}`, output_index: this.response.output.length, item };
  }

  private inside(events: ItemEvent[] = []): ResponseEvent[] {
    const place = { item_id: this.item?.id, output_index: this.response.output.length };
    return events.map(([type, fields]) => ({ type: `response.${type}`, ...place, ...fields }));
  }

  private finish({ reason, usage }: TimedFinish): ResponseEvent {
    const status = reason === "length" ? "incomplete" : "completed";
    const texts = this.response.output.flatMap((item) =>
      item.type === "message" && Array.isArray(item.content) ? item.content.map((part) => part.text) : [],
    );
    Object.assign(this.response, {
      status,
      completed_at: status === "completed" ? unixSeconds() : null,
      incomplete_details: status === "completed" ? null : { reason: "max_output_tokens" },
      output_text: texts.join(""),
      usage: encodeUsage(usage),
    });
    this.options.onFinish(this.response);
    return { type: `response.${status}`, response: this.response };
  }
}

export function encodeUsage(usage: Usage): object {
  return {
    input_tokens: usage.promptTokens,
    input_tokens_details: { cached_tokens: usage.cachedTokens },
    output_tokens: usage.completionTokens,
    // Clients require the field. Engines do not count reasoning apart from the rest.
    output_tokens_details: { reasoning_tokens: 0 },
    total_tokens: usage.promptTokens + usage.completionTokens,
  };
}
