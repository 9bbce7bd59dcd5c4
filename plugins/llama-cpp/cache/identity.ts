import type { LoadContext } from "../../../sdk/index.ts";
import { ropeParams, usesLongRope } from "../model/layout.ts";
import type { LlamaCppSpecs } from "../options.ts";
import { type ContextMemory, storedHeadOf } from "./memory.ts";

/** Everything that a saved state depends on, beside its tokens and the API key. */
export function identityOf(memory: ContextMemory, { model, options }: LoadContext<LlamaCppSpecs>): unknown {
  const { weights, rows, window, shared, sequences, cells } = memory;
  const head = storedHeadOf(memory);
  const files = model.files.filter(
    ({ role }) => role === "weights" || role === "adapter" || role === "projector",
  );
  return {
    contents: files.map((file) => file.digest ?? [file.path, file.size]),
    build: weights.native.version,
    rows: rows?.signature,
    head: head && [head.rows?.signature, head.weights.facts.model.files.map(({ digest }) => digest)],
    // A state that is not cut into rows names how many separate runs of cells its context has.
    streams: (window !== undefined || !rows) && !shared ? sequences : 1,
    cache: [options.cacheTypeK, options.cacheTypeV, options.flashAttention],
    // llama.cpp rotates quantised keys and values unless this is set, and only newer states record whether it did.
    unrotated: process.env.LLAMA_ATTN_ROT_DISABLE,
    rope: ropeParams(options),
    longRope: usesLongRope(weights.facts, shared ? cells : cells / sequences),
    images: [options.imageMinTokens, options.imageMaxTokens],
  };
}
