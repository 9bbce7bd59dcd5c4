import type { Model, ModelContext, ModelFile } from "../../../sdk/index.ts";
import type { Native } from "../native/start.ts";
import type { LlamaCppSpecs } from "../options.ts";
import { type ModelFacts, readFacts } from "./facts.ts";

/** A draft head: a layer or a few, trained with a model, that guess its next tokens from its hidden rows. */
export interface HeadFacts {
  /** The model's own, if the head is in the model's file. */
  facts: ModelFacts;
  /** Whether it attends to the model's cells, as Gemma 4's assistant does, and so has no state of its own. */
  sharesCells: boolean;
}

/** Those for which llama.cpp has the head's graph. Others carry such layers too, and would abort it. */
const WITH_GRAPH =
  `bailingmoe3 cohere2moe deepseek2 deepseek32 deepseek4 glm-dsa glm4moe hy_v3 mimo2 nemotron_h_moe
  qwen35 qwen35moe qwen3next step35`.split(/\s+/);
const WITH_GRAPH_AFTER_V0_4 = ["deepseek41", "glm5-next", "mellum", "qwen4exp"];
const ASSISTANT = "gemma4-assistant";

/** The head to use: one that is configured as the draft model, one in the model's file, or one packaged beside it. */
export async function headOf(
  native: Native,
  facts: ModelFacts,
  context: ModelContext<LlamaCppSpecs>,
): Promise<HeadFacts | undefined> {
  const { model, draft, options } = context;
  if (draft) return asHeadOf(native, facts, await readFacts(draft.model));
  if (options.speculation === "none" || options.speculation === "ngram-simple") return undefined;
  if (hasHeadLayer(native, facts)) return { facts, sharesCells: false };
  for (const file of model.files.filter(mayBeHead)) {
    const beside: Model = {
      ...model,
      name: `${model.name}'s draft head`,
      files: [{ ...file, role: "weights" }],
    };
    // Other helpers of a model are GGUF files too.
    const candidate = await readFacts(beside).catch(() => undefined);
    const head = candidate && asHeadOf(native, facts, candidate);
    if (head) return head;
  }
  return undefined;
}

function mayBeHead({ role, path }: ModelFile): boolean {
  return role === "other" && (/\.gguf$/i.test(path) || path === "ollama/draft");
}

function hasHeadLayer({ release }: Native, { architecture, number, tensorNames }: ModelFacts): boolean {
  const known = release.name === "v0.4.0" ? WITH_GRAPH : [...WITH_GRAPH, ...WITH_GRAPH_AFTER_V0_4];
  const first = (number("block_count") ?? 0) - (number("nextn_predict_layers") ?? 0);
  return known.includes(architecture) && tensorNames.has(`blk.${first}.nextn.eh_proj.weight`);
}

/** A file that holds only a head, if that fits the model. */
function asHeadOf(native: Native, model: ModelFacts, facts: ModelFacts): HeadFacts | undefined {
  const sharesCells = facts.architecture === ASSISTANT;
  const isHead = sharesCells
    ? model.architecture === "gemma4"
    : facts.architecture === model.architecture &&
      hasHeadLayer(native, facts) &&
      !facts.tensorNames.has("blk.0.attn_norm.weight");
  const width = facts.number(sharesCells ? "embedding_length_out" : "embedding_length");
  const fits = width === model.number("embedding_length") && facts.vocabularySize === model.vocabularySize;
  return isHead && fits ? { facts, sharesCells } : undefined;
}
