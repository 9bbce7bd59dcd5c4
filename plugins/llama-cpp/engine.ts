import type { Engine, LoadContext } from "../../sdk/index.ts";
import { Mutex } from "../shared/mutex.ts";
import { defaultThreads } from "../shared/native/cores.ts";
import { Embedder } from "./embedding/embedder.ts";
import { Pooler } from "./embedding/pooler.ts";
import { createGeneration } from "./generate/generation.ts";
import { generates, poolingOf } from "./model/facts.ts";
import type { Layout } from "./model/layout.ts";
import { isOffloaded, loadWeights, runnableFacts } from "./model/weights.ts";
import type { Native } from "./native/start.ts";
import { ThreadPool } from "./native/thread-pool.ts";
import type { LlamaCppSpecs } from "./options.ts";
import { Tokenizer } from "./prompt/tokenizer.ts";
import { refusingNativeDecisions } from "./scoring/native-decisions.ts";

export async function createEngine(
  native: Native,
  load: LoadContext<LlamaCppSpecs>,
  layout: Layout,
): Promise<Engine> {
  const { options } = load;
  await using owned = new AsyncDisposableStack();
  const facts = await runnableFacts(native, load.model);
  const pool = owned.use(
    new ThreadPool(native, {
      threads: load.threads ?? defaultThreads(native),
      eager: !isOffloaded(facts, layout) || layout.tensorOverrides !== undefined,
      // With a GPU at work the threads are idle by design, and a number that someone chose stands.
      governed: load.threads === undefined && layout.gpuLayers === 0,
    }),
  );
  const weights = owned.use(await loadWeights(native, facts, { layout, pool, load }));
  const { vocabulary } = weights;
  const mutex = new Mutex();
  const generation: Engine = generates(facts)
    ? await createGeneration(weights, { layout, load, mutex, owned })
    : {};

  // An encoder has a table of positions, and reading past its end aborts.
  const limit = generates(facts) ? undefined : facts.number("context_length");
  const contextSize = Math.min(layout.contextSize, limit || layout.contextSize);
  const tokenizer = new Tokenizer(vocabulary);
  const pooler = owned.use(new Pooler(weights, { options, contextSize, mutex, onProgress: load.onProgress }));
  const embedder = new Embedder(weights, tokenizer, pooler, contextSize);
  const resources = owned.move();

  return {
    ...generation,
    ...refusingNativeDecisions(facts),
    ...(poolingOf(facts, options) === "rank"
      ? { rerank: embedder.rerank.bind(embedder) }
      : { embed: embedder.embed.bind(embedder) }),
    settings: [...(generation.settings ?? []), "truncation"],
    contextSize,
    async tokenize({ text, addSpecial }, signal) {
      const { tokens } = await tokenizer.encode([{ text, special: true }], signal);
      return addSpecial ? [...vocabulary.open(tokens), ...vocabulary.closing] : tokens;
    },
    async detokenize({ tokens }) {
      vocabulary.check(tokens, "The request");
      return vocabulary.decode(tokens);
    },
    close: () => resources.disposeAsync(),
  };
}
