import { type CheckResult, checkEngine } from "../../../sdk/conformance/index.ts";
import type { BackendContext, Engine, MemoryPlan, Model } from "../../../sdk/index.ts";
import { TASKS } from "../../../sdk/tasks/index.ts";
import { BerthError, messageOf } from "../../../spec/errors.ts";
import { memoryLimit } from "../../runtime/machine.ts";
import { withSandboxAdvice } from "../sandbox/trials.ts";
import type { EngineFacts, Sent } from "../worker/protocol.ts";
import type { Worker } from "../worker/worker.ts";

/** Small, so that the checks are quick and the one for a prompt that is too long is cheap. */
const CONTEXT_SIZE = 1024;
const SLOTS = 2;

interface Trial {
  worker: Worker;
  context: Sent<BackendContext>;
  model: Model;
  threads?: number;
  /** Why it runs unconfined, if a trial of the sandbox failed. */
  lifted?: string;
  signal: AbortSignal;
}

/** Takes a backend through a model's whole life, in a worker as the daemon would. */
export async function* checkBackend({
  worker,
  context,
  model,
  threads,
  lifted,
  signal,
}: Trial): AsyncGenerator<CheckResult> {
  const isConfined = worker.protection.state !== "unconfined";
  let name = "declaration: keeps to the contract";
  try {
    const { formats } = await worker.opened;
    yield { name, problem: (await worker.call("review", undefined, { signal })).join("\n") || undefined };
    if (isConfined || lifted) yield { name: "needs: are enough to start in the sandbox", problem: lifted };

    name = "probe: gives a valid status";
    const status = await worker.call("probe", context, { signal });
    yield { name };

    name = "detect: recognises the model";
    if (formats.some((format) => format.name === model.format && format.detects)) {
      const detected = await worker.call("detect", { ...model, format: "unknown" }, { signal });
      yield {
        name,
        problem:
          detected === model.format ? undefined : `it gave ${detected ?? "no format"}, not ${model.format}`,
      };
    }

    name = "describe and estimate: give valid results";
    const { description, estimate, plans } = await worker.call("examine", { ...context, model }, { signal });
    yield { name };

    const contextSize = Math.min(CONTEXT_SIZE, description.contextLength ?? CONTEXT_SIZE);
    let plan: MemoryPlan | undefined;
    if (plans) {
      name = "plan: keeps the sizes that were set";
      const sizes = { contextSize, slots: SLOTS, contextGoal: contextSize, minContextSize: 0 };
      const room = { ramBytes: memoryLimit(), devices: status.devices ?? [] };
      plan = await worker.call("plan", { ...context, model, ...sizes, ...room }, { signal });
      const keeps = plan.contextSize === contextSize && plan.slots === SLOTS;
      yield {
        name,
        problem: keeps
          ? undefined
          : `for ${SLOTS} × ${contextSize} it planned ${plan.slots} × ${plan.contextSize}`,
      };
    }

    name = "load: gives an engine";
    const bytes = estimate.fixedBytes + estimate.bytesPerToken * contextSize * SLOTS;
    const onGpu = estimate.placement !== "ram" && status.accelerator;
    const memory = { ramBytes: onGpu ? 0 : bytes, vramBytes: onGpu ? bytes : 0 };
    const facts = await worker.call(
      "load",
      { ...context, model, contextSize, slots: SLOTS, threads, memory, plan },
      { signal },
    );
    yield { name };

    const subject = {
      engine: engineIn(worker, facts),
      description,
      contextSize: facts.contextSize ?? contextSize,
      signal,
    };
    for await (const result of checkEngine(subject)) {
      yield result;
      if (!worker.isAlive && result.problem) return;
    }

    name = "close: ends cleanly";
    await worker.call("close", undefined, { signal });
    yield { name };
  } catch (error) {
    if (signal.aborted) throw new BerthError("cancelled", "The test was interrupted.");
    yield { name, problem: messageOf(isConfined ? withSandboxAdvice(BerthError.from(error)) : error) };
  }
}

function engineIn(worker: Worker, { methods, settings }: EngineFacts): Engine {
  const calls = methods.map((method) => [
    method,
    (request: never, signal: AbortSignal) =>
      method !== "clearCache" && TASKS[method].streams
        ? worker.stream(method, request, { signal })
        : worker.call(method, request, { signal }),
  ]);
  return { settings, ...Object.fromEntries(calls) };
}
