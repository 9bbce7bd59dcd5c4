import { join } from "node:path";
import type { Engine, GenerateRequest, GenerateSetting, LoadContext, Part } from "../../../sdk/index.ts";
import type { Mutex } from "../../shared/mutex.ts";
import { Disk } from "../cache/disk.ts";
import { identityOf } from "../cache/identity.ts";
import { createMemory } from "../cache/memory.ts";
import { PromptCache } from "../cache/prompt-cache.ts";
import { PieceStore, warn } from "../cache/store.ts";
import { generationShape, type Layout } from "../model/layout.ts";
import type { Weights } from "../model/weights.ts";
import type { LlamaCppSpecs } from "../options.ts";
import { contextExceeded, countingLimit } from "../prompt/limits.ts";
import { type Prompt, Prompter } from "../prompt/prompter.ts";
import { Candidates } from "../sampling/candidates.ts";
import { SAMPLING_SETTINGS } from "../sampling/settings.ts";
import { decideFromLogits, type QuestionReader } from "../scoring/decisions.ts";
import { createSpeculator } from "../speculation/index.ts";
import { projectorDevice, projectorPathOf } from "../vision/load.ts";
import { Job, type JobModel } from "./job.ts";
import { DecodeLoop } from "./loop.ts";

const SETTINGS: readonly GenerateSetting[] = [
  ...SAMPLING_SETTINGS,
  "stop",
  "responseFormat",
  "grammar",
  "logprobs",
  "promptLogprobs",
  "tools",
  "toolChoice",
  "reasoning",
  "reasoningBudget",
  "prefill",
  "templateArguments",
  "textInput",
  "tokenInput",
  "suffix",
  "otherFiles",
];

interface Setting {
  layout: Layout;
  load: LoadContext<LlamaCppSpecs>;
  mutex: Mutex;
  /** Takes all that must be freed when the engine closes. */
  owned: AsyncDisposableStack;
}

/** The part of the engine that answers prompts. */
export async function createGeneration(weights: Weights, setting: Setting): Promise<Engine> {
  const { layout, load, mutex, owned } = setting;
  const { options, onProgress } = load;
  const { native, vocabulary } = weights;
  const { contextSize } = layout;
  const disk = load.promptCache && new Disk(load.promptCache, load.model.id);
  const datesFile = disk && join(disk.directory, "dates");
  const shape = generationShape(layout, options);
  const device = projectorDevice(native, layout.gpuLayers === 0 ? undefined : layout.devices?.[0], options);
  const prompter = owned.use(
    await Prompter.create(weights, { options, device, batchSize: shape.batchSize, datesFile }),
  );
  const memory = await createMemory(weights, shape, contextSize);
  owned.use(memory.context);
  const { tokenizer } = prompter;
  const speculator = await createSpeculator(memory, { layout, load, owned, tokenizer });

  disk?.sweep().catch((error: unknown) => warn("could not delete old files", error));
  const store = new PieceStore(native, layout.ramCacheBytes, disk, identityOf(memory, load));
  const cache = new PromptCache(memory, store, mutex);
  const failure = Promise.withResolvers<Error>();
  const loop = new DecodeLoop({ memory, cache, mutex, speculator, onProgress, onFailure: failure.resolve });
  owned.defer(() => loop.close());
  const candidates = new Candidates(native, vocabulary.size);
  const model: JobModel = { weights, options, contextSize, tokenizer, candidates, logitRows: memory.outputs };

  async function promptOf(request: GenerateRequest, signal: AbortSignal): Promise<Prompt> {
    signal.throwIfAborted();
    const prompt = await prompter.prompt(request, signal, countingLimit(contextSize));
    const { length } = prompt.tokens;
    if (length >= contextSize) throw contextExceeded("The prompt", length, contextSize, prompt.estimate);
    return prompt;
  }

  async function* answer(
    request: GenerateRequest,
    prompt: Prompt,
    signal: AbortSignal,
    question?: QuestionReader,
  ): AsyncGenerator<Part> {
    const job = await Job.create(model, request, prompt);
    job.question = question;
    loop.submit(job);
    try {
      yield* job.outbox.parts(signal);
    } finally {
      loop.wake();
    }
  }

  return {
    settings: projectorPathOf(load.model) ? [...SETTINGS, "images"] : SETTINGS,
    failed: failure.promise,
    async *generate(request, signal) {
      yield* answer(request, await promptOf(request, signal), signal);
    },
    decide: (request, signal) => decideFromLogits({ tokenizer, promptOf, answer }, request, signal),
    countTokens: async (request, signal) => (await prompter.prompt(request, signal)).tokens.length,
    async clearCache() {
      await mutex.hold(async () => speculator.clear());
      await cache.clear();
    },
  };
}
