import { join } from "node:path";
import {
  type Capability,
  EXPERTS_WINDOW,
  type LoadSize,
  type MemoryPlan,
  type Model,
  type ModelContext,
  type ModelDescription,
  type PlanContext,
  splitPlan,
  tokensOf,
  USEFUL_WINDOW,
} from "../../sdk/index.ts";
import { describeModel } from "../llama-cpp/model/describe.ts";
import { readFacts, textOf } from "../llama-cpp/model/facts.ts";
import { stretchedContext } from "../llama-cpp/options.ts";
import { MIB } from "../shared/accelerator.ts";
import { isGoTemplate } from "../shared/chat/go-template/index.ts";
import { estimateMemory } from "./estimate.ts";
import type { LlamaServerSpecs } from "./options.ts";

/** The buffers in which a projector encodes one image. */
const ENCODING_BYTES = 256 * MIB;

export function projectorOf(model: Model): { path: string; size: number } | undefined {
  const file = model.files.find(({ role }) => role === "projector");
  return file && { path: join(model.directory, file.path), size: file.size };
}

export async function describe({
  model,
  options,
}: ModelContext<LlamaServerSpecs>): Promise<ModelDescription> {
  const facts = await readFacts(model);
  const description = await describeModel(facts, { pooling: options.pooling });
  if (!description.capabilities.includes("generate")) return description;
  if (isGoTemplate(description.chatTemplate ?? "")) {
    description.chatTemplate = textOf(facts, "tokenizer.chat_template");
    const instead = description.chatTemplate ? "so the one in its weights is used." : "so ChatML stands in.";
    description.templateWarning = `llama-server cannot run the model's Go template, ${instead} The llama.cpp backend can.`;
  }
  // Unlike the built-in engine it has no tool format of its own, and does one job in a process.
  const capabilities: Capability[] = ["generate"];
  if (/\btools\b/.test(description.chatTemplate ?? "")) capabilities.push("tools");
  if (description.capabilities.includes("reasoning")) capabilities.push("reasoning");
  if (projectorOf(model)) capabilities.push("vision");
  return {
    ...description,
    capabilities,
    contextLength: stretchedContext(description.contextLength, options),
  };
}

export async function plan(context: PlanContext<LlamaServerSpecs>): Promise<MemoryPlan> {
  const { model, draft, options } = context;
  const { cacheTypeK, cacheTypeV, swaFull, microBatchSize = 512 } = options;
  const parts = await Promise.all([model, ...(draft ? [draft.model] : [])].map(readFacts));
  const estimates = parts.map((facts) =>
    estimateMemory(facts, { cacheTypeK, cacheTypeV, swaFull, batchSize: microBatchSize }),
  );
  const projector = projectorOf(model);
  const bytesOf = (size: LoadSize): number =>
    estimates.reduce(
      (sum, { fixedBytes, bytesPerSlot, bytesPerToken }) =>
        sum + fixedBytes + bytesPerSlot * size.slots + bytesPerToken * tokensOf(size),
      projector ? projector.size + ENCODING_BYTES : 0,
    );
  // Its requests fail when they outgrow shared cells, so each slot has its own.
  const gpu = options.gpuLayers === 0 || options.device === "none" ? undefined : context.devices[0];
  const windows = parts[0]?.number("expert_count") ? [EXPERTS_WINDOW, USEFUL_WINDOW] : [USEFUL_WINDOW];
  return splitPlan(context, gpu, bytesOf, windows);
}
