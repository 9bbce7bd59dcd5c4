import { setImmediate } from "node:timers/promises";
import { BerthError, type LoadContext } from "../../../sdk/index.ts";
import type { Mutex } from "../../shared/mutex.ts";
import { embeddingShape, poolsLastToken } from "../model/embedding-shape.ts";
import { poolingOf } from "../model/facts.ts";
import type { ContextShape } from "../model/layout.ts";
import type { Weights } from "../model/weights.ts";
import type { TokenRun } from "../native/batch.ts";
import type { Context } from "../native/context.ts";
import type { Pages } from "../native/pages.ts";
import { withUntouchedBuffers } from "../native/untouched-buffers.ts";
import type { Options } from "../options.ts";
import { type EncoderInput, SecondText } from "./second-text.ts";

/** Tokens of a step attend over all of it, masked or not, so on a CPU a longer one costs more than it saves. */
const STEP_TOKENS = { cpu: 128, gpu: 2048 };

interface Settings extends Pick<LoadContext, "onProgress"> {
  options: Options;
  contextSize: number;
  mutex: Mutex;
}

interface Workspace {
  context: Context;
  shape: ContextShape;
  /** The most outputs that a step has had, and the memory behind them. */
  outputs: number;
  pages?: Pages;
}

interface Request {
  inputs: readonly EncoderInput[];
  signal: AbortSignal;
  /** How many inputs have been given to a step. */
  taken: number;
  outputs: Float32Array[];
  result: PromiseWithResolvers<Float32Array[]>;
}

interface Item extends EncoderInput {
  request: Request;
}

/** Evaluates the inputs of all requests, many in a step, in a context that is made on first use and grows. */
export class Pooler implements AsyncDisposable {
  readonly #weights: Weights;
  readonly #options: Options;
  readonly #contextSize: number;
  readonly #mutex: Mutex;
  readonly #onProgress: LoadContext["onProgress"];
  readonly #secondText: SecondText | undefined;
  #requests: Request[] = [];
  #running: Promise<void> | undefined;
  #current: Workspace | undefined;

  constructor(weights: Weights, { options, contextSize, mutex, onProgress }: Settings) {
    this.#weights = weights;
    this.#options = options;
    this.#contextSize = contextSize;
    this.#mutex = mutex;
    this.#onProgress = onProgress;
    if (poolingOf(weights.facts, options) === "rank") this.#secondText = SecondText.of(weights);
  }

  /** The model's pooled output for each input. */
  async pool(inputs: readonly EncoderInput[], signal: AbortSignal): Promise<Float32Array[]> {
    if (inputs.length === 0) return [];
    const request: Request = { inputs, signal, taken: 0, outputs: [], result: Promise.withResolvers() };
    this.#requests.push(request);
    this.#running ??= this.#work();
    return request.result.promise;
  }

  async #work(): Promise<void> {
    do {
      // Requests that arrive together share a step.
      await setImmediate();
      const items = this.#take();
      try {
        if (items.length > 0) await this.#evaluate(items);
      } catch (error) {
        for (const { request } of items) this.#end(request).reject(error);
        await this.#mutex.hold(() => this.#free());
      }
      this.#report();
      for (const request of this.#requests) {
        if (request.outputs.length === request.inputs.length) this.#end(request).resolve(request.outputs);
      }
    } while (this.#requests.length > 0);
    this.#running = undefined;
  }

  #report(): void {
    const done = this.#requests.reduce((sum, { outputs }) => sum + outputs.length, 0);
    const total = this.#requests.reduce((sum, { inputs }) => sum + inputs.length, 0);
    this.#onProgress?.({ phase: "prompt", done, total });
  }

  #end(request: Request): Request["result"] {
    this.#requests = this.#requests.filter((other) => other !== request);
    return request.result;
  }

  /** One input of each request in turn, so that a query does not wait for another caller's whole corpus. */
  #take(): Item[] {
    for (const request of this.#requests.filter(({ signal }) => signal.aborted)) {
      this.#end(request).reject(new BerthError("cancelled", "The request was cancelled."));
    }
    const { cells, sequences } = this.#shapeFor(0);
    let room = Math.min(cells, this.#weights.offloaded ? STEP_TOKENS.gpu : STEP_TOKENS.cpu);
    const items: Item[] = [];
    for (const queue = [...this.#requests]; queue.length > 0 && items.length < sequences; ) {
      const request = queue.shift() as Request;
      const input = request.inputs[request.taken];
      if (!input) continue;
      if (input.tokens.length > room && items.length > 0) break;
      items.push({ ...input, request });
      request.taken++;
      room -= input.tokens.length;
      queue.push(request);
      this.#requests = [...this.#requests.filter((other) => other !== request), request];
    }
    return items;
  }

  #shapeFor(tokens: number): ContextShape {
    const { facts, offloaded } = this.#weights;
    const least = offloaded ? STEP_TOKENS.gpu : 0;
    return embeddingShape(facts, this.#options, Math.min(this.#contextSize, Math.max(least, tokens)));
  }

  async #evaluate(items: readonly Item[]): Promise<void> {
    const { native, pointer, facts } = this.#weights;
    const count = items.reduce((sum, { tokens }) => sum + tokens.length, 0);
    const current = await this.#mutex.hold(() => this.#contextFor(count));
    const { context, shape } = current;
    const runs = items.map(({ tokens }, sequence) => ({
      sequence,
      position: 0,
      tokens,
      outputs: tokens.length,
    }));
    const width = native.c.llama_model_n_embd_out(pointer);
    const last = poolsLastToken(facts, shape.pooling)
      ? await this.#evaluateAllButLast(context, shape, runs)
      : runs;

    await this.#mutex.hold(async () => {
      context.setEmbedding(true);
      const outputs = Math.max(shape.sequences, last === runs ? count : 0);
      const step = (): Promise<void> => context.evaluate(last, this.#secondText?.vectorsOf(items));
      const keep = (pages: Pages): void => {
        current.pages?.[Symbol.dispose]();
        current.pages = pages;
      };
      // llama.cpp keeps a row of logits for each output, though an encoder writes none: 1 GB for 1,000 tokens
      // of a 250,000-token vocabulary.
      const bytes = Float32Array.BYTES_PER_ELEMENT * outputs * (this.#weights.vocabulary.size + width);
      const wanted = (size: number): boolean => size === bytes;
      await (outputs > current.outputs ? withUntouchedBuffers(native, { wanted, keep }, step) : step());
      current.outputs = Math.max(current.outputs, outputs);
      for (const [sequence, { request }] of items.entries()) {
        const length = shape.pooling === "rank" ? 1 : width;
        request.outputs.push(context.embedding(sequence, length, shape.pooling !== "none").slice());
        context.remove(sequence, -1);
      }
    });
  }

  /** Only a last token needs an output, and every output costs a row of logits. Returns those tokens. */
  async #evaluateAllButLast(
    context: Context,
    { batchSize }: ContextShape,
    runs: TokenRun[],
  ): Promise<TokenRun[]> {
    const steps: TokenRun[][] = [];
    let room = 0;
    for (const { sequence, tokens } of runs) {
      for (let position = 0; position < tokens.length - 1; ) {
        if (room === 0) steps.push([]);
        room ||= batchSize;
        const part = tokens.slice(position, Math.min(tokens.length - 1, position + room));
        steps.at(-1)?.push({ sequence, position, tokens: part, outputs: 0 });
        [position, room] = [position + part.length, room - part.length];
      }
    }
    context.setEmbedding(false);
    for (const step of steps) {
      if (this.#requests.every(({ signal }) => signal.aborted))
        throw new BerthError("cancelled", "The request was cancelled.");
      await this.#mutex.hold(() => context.evaluate(step));
      this.#report();
    }
    return runs.map(({ sequence, tokens }) => ({
      sequence,
      position: tokens.length - 1,
      tokens: tokens.slice(-1),
      outputs: 1,
    }));
  }

  async #contextFor(tokens: number): Promise<Workspace> {
    if (this.#current && this.#current.shape.cells >= tokens) return this.#current;
    await this.#free();
    const shape = this.#shapeFor(tokens);
    this.#current = { context: await this.#weights.createContext(shape), shape, outputs: shape.sequences };
    return this.#current;
  }

  async #free(): Promise<void> {
    const current = this.#current;
    this.#current = undefined;
    await current?.context[Symbol.asyncDispose]();
    current?.pages?.[Symbol.dispose]();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#running;
    await this.#free();
    this.#secondText?.[Symbol.dispose]();
  }
}
