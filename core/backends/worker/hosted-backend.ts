import * as v from "valibot";
import type { Backend, Capability, Engine, ModelContext, Progress } from "../../../sdk/index.ts";
import { TASK_NAMES, TASKS, type TaskName } from "../../../sdk/tasks/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { explainFullDisk } from "../../store/full-disk.ts";
import { checkBackend, declarationOf } from "../declaration.ts";
import type { EngineMethod, Examination, WorkerApi } from "./protocol.ts";
import { checkEngineResult, checked, checkedStream } from "./results.ts";

const bytes = v.pipe(v.number(), v.finite(), v.minValue(0));
const count = v.optional(v.pipe(v.number(), v.integer(), v.minValue(1)));
const layers = v.optional(v.pipe(v.number(), v.integer(), v.minValue(0)));
const accelerator = v.object({
  name: v.string(),
  totalBytes: bytes,
  freeBytes: bytes,
  unified: v.boolean(),
  reservedBytes: v.optional(bytes),
});

const statusSchema = v.object({
  installed: v.boolean(),
  version: v.optional(v.string()),
  detail: v.optional(v.string()),
  gpuWarning: v.optional(v.string()),
  fallbacks: v.optional(v.array(v.string())),
  accelerator: v.optional(accelerator),
  devices: v.optional(v.array(v.object({ ...accelerator.entries, id: v.string() }))),
});

const planSchema = v.object({
  contextSize: v.unwrap(count),
  slots: v.unwrap(count),
  sharedTokens: count,
  ramBytes: bytes,
  devices: v.array(v.object({ id: v.string(), name: v.string(), bytes, layers })),
  cpuLayers: layers,
  expertLayersInRam: layers,
  details: v.optional(v.unknown()),
});

const clusterSchema = v.optional(v.object({ machines: v.unwrap(count), address: v.string(), port: count }));

const CAPABILITIES: Capability[] = [
  ...new Set(TASK_NAMES.flatMap((name) => TASKS[name].capability ?? [])),
  ...(["tools", "reasoning", "vision", "infill"] as const),
];
const ENGINE_METHODS: EngineMethod[] = [...TASK_NAMES, "clearCache"];

const descriptionSchema = v.object({
  capabilities: v.array(v.picklist(CAPABILITIES)),
  contextLength: count,
  embeddingLength: count,
  chatTemplate: v.optional(v.string()),
  templateWarning: v.optional(v.string()),
  formatWarning: v.optional(v.string()),
  sampling: v.optional(v.record(v.string(), v.number())),
});

const estimateSchema = v.object({
  fixedBytes: bytes,
  bytesPerToken: bytes,
  placement: v.picklist(["ram", "accelerator", "split"]),
});

/** Fills in a backend's optional hooks, and checks what they return. */
export function hostedBackend(
  builtins: readonly Backend[],
  onFatal: (error: unknown) => void,
  onProgress: (progress: Progress) => void,
): WorkerApi {
  let backend: Backend;
  let engine: Engine | undefined;
  let isStrict = false;

  async function callEngine(method: TaskName, request: never, signal: AbortSignal): Promise<unknown> {
    const result: unknown = await engine?.[method]?.(request, signal);
    if (TASKS[method].streams) return checkedStream(method, result, isStrict);
    checkEngineResult(method, result, isStrict);
    return result;
  }

  const engineCalls = TASK_NAMES.map((method) => [
    method,
    (request: never, signal: AbortSignal) => callEngine(method, request, signal),
  ]);

  return {
    ...(Object.fromEntries(engineCalls) as Pick<WorkerApi, TaskName>),
    async open({ name, entry }) {
      const code = entry
        ? await (await import("../../runtime/plugin-loader.ts")).importPlugin(entry)
        : { default: builtins.find((builtin) => builtin.name === name) };
      backend = checkBackend(code);
      return { ...declarationOf(backend), entry };
    },
    async review() {
      isStrict = true;
      return (await import("./review.ts")).reviewBackend(backend);
    },
    async probe(context, signal) {
      const status = backend.probe ? await backend.probe({ ...context, signal }) : { installed: true };
      return checked(statusSchema, status, "probe", isStrict);
    },
    async *install(context, signal) {
      yield* backend.install?.({ ...context, signal }) ?? [];
    },
    async uninstall(context, signal) {
      await backend.uninstall?.({ ...context, signal });
    },
    async detect(model) {
      for (const format of backend.formats) if (await format.detect?.(model)) return format.name;
      return undefined;
    },
    async convert(context, signal) {
      if (!backend.convert)
        throw new BerthError("engine_failed", "a format converts, and there is no convert hook.");
      const report = (done: number, total: number): void => onProgress({ phase: "load", done, total });
      await backend.convert({ ...context, signal, onProgress: report }).catch((error: unknown) => {
        throw explainFullDisk(error);
      });
    },
    examine: (context, signal) => examine(backend, { ...context, signal }, isStrict),
    plan: async (context, signal) =>
      checked(planSchema, await backend.plan?.({ ...context, signal }), "plan", isStrict),
    cluster: async (context, signal) =>
      checked(clusterSchema, await backend.cluster?.({ ...context, signal }), "cluster", isStrict),
    async load(context, signal) {
      const { rank } = context;
      if (rank && rank.index > 0) {
        if (!backend.loadRank)
          throw new BerthError("engine_failed", "it cannot run a part of another machine's model.");
        engine = await backend.loadRank({ ...context, rank, signal, onProgress });
        engine.failed?.then(onFatal, onFatal);
        return { methods: [], settings: [] };
      }
      const fallbacks: string[] = [];
      const onFallback = (sentence: string): void => {
        fallbacks.push(String(sentence));
        console.error(`${context.model.name}: ${sentence}`);
      };
      const loaded = await backend.load({ ...context, signal, onProgress, onFallback });
      const methods = ENGINE_METHODS.filter((method) => typeof loaded?.[method] === "function");
      if (methods.length === 0)
        throw new BerthError("engine_failed", "load returned an engine with no methods.");
      const problems = isStrict ? (await import("./review.ts")).reviewEngine(loaded) : [];
      if (problems.length > 0)
        throw new BerthError(
          "engine_failed",
          `load gave an engine outside the contract: ${problems.join("\n")}`,
        );
      engine = loaded;
      loaded.failed?.then(onFatal, onFatal);
      return { methods, settings: [...(loaded.settings ?? [])], contextSize: loaded.contextSize, fallbacks };
    },
    async clearCache() {
      await engine?.clearCache?.();
    },
    async close() {
      await engine?.close?.();
    },
  };
}

async function examine(backend: Backend, context: ModelContext, isStrict: boolean): Promise<Examination> {
  const fileBytes = context.model.files.reduce((sum, file) => sum + file.size, 0);
  const description = (await backend.describe?.(context)) ?? { capabilities: ["generate"] };
  const estimate = (await backend.estimate?.(context)) ?? {
    fixedBytes: fileBytes,
    bytesPerToken: 0,
    placement: "ram",
  };
  return {
    description: checked(descriptionSchema, description, "describe", isStrict),
    estimate: checked(estimateSchema, estimate, "estimate", isStrict),
    plans: backend.plan !== undefined,
  };
}
