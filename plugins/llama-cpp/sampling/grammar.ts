import { BerthError } from "../../../sdk/index.ts";
import type { Constraint } from "../../shared/chat/types.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import type { Weights } from "../model/weights.ts";
import { Handle } from "../native/handle.ts";
import type { Tokenizer } from "../prompt/tokenizer.ts";
import type { Candidates } from "./candidates.ts";

/** What sampling needs of a model. */
export interface SamplingModel {
  weights: Weights;
  tokenizer: Tokenizer;
  candidates: Candidates;
}

/**
 * llama.cpp keeps a stack for each way to read the text so far, and an ambiguous grammar multiplies them at every
 * level. A call cannot be stopped, so the request ends at the first that takes this much processor time.
 */
const MAX_CALL_MS = 400;
/** Candidates are tried in growing blocks, so that a slow grammar shows itself on a small one. */
const BLOCKS = { first: 32, last: 2048 };

/** Where a text stands in a GBNF grammar. */
export class Grammar implements Disposable {
  readonly #model: SamplingModel;
  readonly #handle: Handle;

  static compile(model: SamplingModel, { grammar, consumed }: Constraint): Grammar {
    const { native, vocabulary } = model.weights;
    const pointer = native.c.llama_sampler_init_grammar(vocabulary.pointer, grammar, "root");
    if (pointer === null) {
      const rules =
        'It must be GBNF with a rule "root", define every rule that it names, and have no left recursion.';
      throw new BerthError("invalid_request", `llama.cpp cannot use the grammar. ${rules} See "berth logs".`);
    }
    using owned = new DisposableStack();
    const compiled = owned.use(new Grammar(model, pointer));
    if (!model.tokenizer.spell(consumed).every((token) => compiled.accept(token))) {
      const message = "The prefilled text does not begin a value of the schema. Change one of them.";
      throw new BerthError("invalid_request", message);
    }
    owned.move();
    return compiled;
  }

  private constructor(model: SamplingModel, pointer: Pointer) {
    this.#model = model;
    this.#handle = new Handle("grammar", pointer);
  }

  allows(token: number): boolean {
    return this.allowed([token]).length > 0;
  }

  allowed(tokens: readonly number[]): number[] {
    const blocks: number[][] = [];
    for (
      let from = 0, size = BLOCKS.first;
      from < tokens.length;
      from += size, size = Math.min(BLOCKS.last, 2 * size)
    ) {
      const block = tokens.slice(from, from + size);
      blocks.push(bounded(() => this.#model.candidates.allowedBy(this.#handle.pointer, block)));
    }
    return blocks.flat();
  }

  /** Moves past the token, if it is allowed. Native code aborts on one that is not. */
  accept(token: number): boolean {
    if (!this.allows(token)) return false;
    bounded(() => this.#model.weights.native.c.llama_sampler_accept(this.#handle.pointer, token));
    return true;
  }

  clone(): Grammar {
    return new Grammar(
      this.#model,
      this.#model.weights.native.c.llama_sampler_clone(this.#handle.pointer) as Pointer,
    );
  }

  [Symbol.dispose](): void {
    this.#model.weights.native.c.llama_sampler_free(this.#handle.take());
  }
}

function bounded<Result>(call: () => Result): Result {
  // The clock alone would blame the grammar for a busy machine.
  const [startedAt, usage] = [performance.now(), process.cpuUsage()];
  const result = call();
  if (performance.now() - startedAt < MAX_CALL_MS || process.cpuUsage(usage).user / 1000 < MAX_CALL_MS)
    return result;
  const advice = "Make its alternatives differ at their start, or limit how deep it nests.";
  throw new BerthError(
    "invalid_request",
    `The schema or grammar has too many ways to read this answer. ${advice}`,
  );
}
