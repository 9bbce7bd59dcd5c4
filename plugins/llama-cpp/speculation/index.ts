import { join } from "node:path";
import type { LoadContext } from "../../../sdk/index.ts";
import { type ContextMemory, createMemory } from "../cache/memory.ts";
import { shortHash } from "../cache/pieces.ts";
import { type HeadFacts, headOf } from "../model/head.ts";
import { draftPlacing, generationShape, headPlacing, type Layout } from "../model/layout.ts";
import { loadWeights, runnableFacts } from "../model/weights.ts";
import type { LlamaCppSpecs } from "../options.ts";
import type { Tokenizer } from "../prompt/tokenizer.ts";
import { DraftModel } from "./draft-model.ts";
import type { Drafter } from "./drafter.ts";
import { ForcedTextDrafter } from "./forced-text.ts";
import { AssistantDrafter, MtpDrafter } from "./head.ts";
import { LookupDrafter } from "./lookup.ts";
import { Speculator } from "./speculator.ts";
import { StepCosts } from "./step-costs.ts";

/** What llama-server drafts under the same flag. */
const PEER_MTP_TOKENS = 3;
const NO_ROOM_FOR_HEAD =
  "Its draft head is not in the memory plan, so answers may come at half the speed. A smaller context may make room.";

interface Setting {
  layout: Layout;
  load: LoadContext<LlamaCppSpecs>;
  tokenizer: Tokenizer;
  /** Takes all that must be freed when the engine closes. */
  owned: AsyncDisposableStack;
}

/** Gathers every drafter that a model has. */
export async function createSpeculator(memory: ContextMemory, setting: Setting): Promise<Speculator> {
  const { layout, load, tokenizer, owned } = setting;
  const { native, pool, vocabulary, facts } = memory.weights;
  const drafters: Drafter[] = [];
  const { speculation } = load.options;
  if (speculation !== "none" && speculation !== "draft-mtp")
    drafters.push(new ForcedTextDrafter(vocabulary, tokenizer), new LookupDrafter());
  const head = await headOf(native, facts, load);
  if (head && layout.usesHead) drafters.push(await loadHead(memory, head, setting));
  else if (head) memory.weights.fallBack(NO_ROOM_FOR_HEAD);
  else if (load.draft) {
    const small = await runnableFacts(native, load.draft.model);
    const weights = owned.use(await loadWeights(native, small, { layout: draftPlacing(layout), pool, load }));
    drafters.push(owned.use(await DraftModel.load(memory, weights, load.draft, load.options)));
  }
  return new Speculator(memory, drafters, await StepCosts.recall(costsPathOf(memory, setting)));
}

/** It gives `memory` a head, so it must come before the slots are made. */
async function loadHead(
  memory: ContextMemory,
  head: HeadFacts,
  { layout, load, owned }: Setting,
): Promise<Drafter> {
  const { native, pool, facts } = memory.weights;
  const weights =
    head.facts === facts
      ? memory.weights
      : owned.use(await loadWeights(native, head.facts, { layout: headPlacing(layout), pool, load }));
  const shape = generationShape(layout, load.options);
  const maxTokens =
    load.draft?.maxTokens ?? (load.options.speculation === "draft-mtp" ? PEER_MTP_TOKENS : undefined);
  memory.context.keepHiddenRows(head.sharesCells ? "outputs" : "all");
  if (head.sharesCells) {
    const context = owned.use(await weights.createContext(shape, memory.context));
    context.keepHiddenRows("outputs");
    return new AssistantDrafter(memory, context, maxTokens);
  }
  memory.head = await createMemory(weights, shape, memory.contextSize, memory.context);
  owned.use(memory.head.context).keepHiddenRows("outputs");
  return new MtpDrafter(memory, memory.head, maxTokens);
}

/** Costs hold for one model, placed in one way, with one build of llama.cpp. */
function costsPathOf({ weights }: ContextMemory, { layout, load }: Setting): string | undefined {
  const { cacheDirectory, model, draft, options } = load;
  const placing = [layout.devices, layout.gpuLayers, layout.tensorOverrides, weights.pool.threads];
  const identity = [model.id, draft?.model.id, weights.native.version, placing, options];
  return (
    cacheDirectory && join(cacheDirectory, "step-costs", `${shortHash(JSON.stringify(identity), 32)}.json`)
  );
}
