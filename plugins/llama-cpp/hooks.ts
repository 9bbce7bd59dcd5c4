import { totalmem } from "node:os";
import {
  type BackendContext,
  type BackendStatus,
  BerthError,
  type ConvertContext,
  type Engine,
  type LoadContext,
  type MemoryPlan,
  type ModelContext,
  type ModelDescription,
  type PlanContext,
} from "../../sdk/index.ts";
import type { NativePackages } from "../shared/native/packages.ts";
import { createEngine } from "./engine.ts";
import { fit } from "./fit/index.ts";
import { describeModel } from "./model/describe.ts";
import type { Layout } from "./model/layout.ts";
import { runnableFacts } from "./model/weights.ts";
import { gpusOf, statusOf } from "./native/devices.ts";
import { startNative } from "./native/start.ts";
import { type LlamaCppSpecs, stretchedContext } from "./options.ts";
import { NO_VISION } from "./vision/files.ts";
import { sees } from "./vision/load.ts";

export async function probe(
  packages: NativePackages,
  context: BackendContext<LlamaCppSpecs>,
): Promise<BackendStatus> {
  try {
    const native = await startNative(packages, context);
    const detail = [...native.notes, ...(native.visionFolder ? [] : [NO_VISION])].join(" ") || undefined;
    return {
      installed: true,
      // Berth remembers descriptions and plans by the version, and images change both.
      version: native.visionFolder ? `${native.version} with image input` : native.version,
      detail,
      gpuWarning: native.gpuWarning,
      fallbacks: native.fallbacks,
      ...statusOf(native.gpu ? gpusOf(native) : []),
    };
  } catch (error) {
    return { installed: false, detail: BerthError.from(error).message };
  }
}

export async function convert(
  packages: NativePackages,
  context: ConvertContext<LlamaCppSpecs>,
): Promise<void> {
  await (await import("./convert/index.ts")).convert(context, () => startNative(packages, context));
}

export async function describe(
  packages: NativePackages,
  context: ModelContext<LlamaCppSpecs>,
): Promise<ModelDescription> {
  const native = await startNative(packages, context);
  const description = await describeModel(await runnableFacts(native, context.model), context.options);
  if (native.visionFolder && description.capabilities.includes("generate") && (await sees(context.model))) {
    description.capabilities.push("vision");
  }
  return { ...description, contextLength: stretchedContext(description.contextLength, context.options) };
}

export async function plan(
  packages: NativePackages,
  context: PlanContext<LlamaCppSpecs>,
): Promise<MemoryPlan> {
  return fit(await startNative(packages, context), context);
}

export async function load(packages: NativePackages, context: LoadContext<LlamaCppSpecs>): Promise<Engine> {
  const native = await startNative(packages, context);
  const open = { contextGoal: context.contextSize, minContextSize: 0, ramBytes: totalmem(), devices: [] };
  const { details } = context.plan ?? (await fit(native, { ...context, ...open }));
  return createEngine(native, context, details as Layout);
}
