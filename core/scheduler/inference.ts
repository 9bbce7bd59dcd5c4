import type { EngineSetting, GenerateRequest } from "../../sdk/index.ts";
import { TASK_NAMES, TASKS, type Tally, type TaskName } from "../../sdk/tasks/index.ts";
import { BerthError } from "../../spec/errors.ts";
import { SOME_GPU, usedOn } from "./memory-plan.ts";
import { placementOf } from "./placement.ts";
import type { LoadPlan, Planner } from "./planner.ts";
import { readAhead } from "./read-ahead.ts";
import { type Lease, type Scheduler, unlessAborted } from "./scheduler.ts";
import { withDefaults } from "./settings/effective.ts";
import { withReasoningInText } from "./settings/inline-reasoning.ts";
import { settingsInUse, wireName } from "./settings/support.ts";
import { windowToGrowTo } from "./shared-ram.ts";
import type { AnswerPart, Inference, Target, TaskCalls } from "./types.ts";

/** What the request log learns of a request's work. */
export interface InferenceObserver {
  asked(name: string): void;
  planned(plan: LoadPlan): void;
  part(part: AnswerPart, repeatsPrompt?: boolean): void;
  counted(tally: Tally): void;
}

export interface RequestScope {
  signal: AbortSignal;
  cacheScope: string;
  /** From the URL. */
  backend?: string;
  observer?: InferenceObserver;
  /** Throws if the caller may not do this with the model. */
  permit?(model: string, action: "use" | "unload"): Promise<void>;
}

/** How many smaller plans are tried after a load fails for lack of memory. */
const SMALLER_TRIES = 3;

type Opened = Lease & { plan: LoadPlan; loadMs: number };

/** The scheduler as one request sees it. */
export function bindInference(planner: Planner, scheduler: Scheduler, scope: RequestScope): Inference {
  const { signal, observer } = scope;
  const queued = Promise.withResolvers<void>();
  const planFor = (target: Target, failed?: LoadPlan): Promise<LoadPlan> =>
    planner.plan({ ...target, backend: target.backend ?? scope.backend }, failed?.shape);
  const runnersOf = (id: string | undefined) =>
    [...scheduler.runners].filter(({ plan }) => plan.stored.id === id);

  /** Planning a model with recurrent state needs some GPU memory. If there is none, the models there leave first. */
  async function planLoad(target: Target, signal: AbortSignal): Promise<LoadPlan> {
    try {
      return await planFor(target);
    } catch (error) {
      const couldNotMeasure =
        BerthError.is(error, "insufficient_memory") && !("neededBytes" in error.details);
      const onGpus = [...scheduler.runners].filter(
        ({ memory, stays }) => !stays && usedOn(memory, SOME_GPU) > 0,
      );
      if (!couldNotMeasure || onGpus.length === 0) throw error;
      void scheduler.unload(onGpus);
      await unlessAborted(Promise.all(onGpus.map(({ gone }) => gone.promise)), signal);
      return planFor(target);
    }
  }

  async function acquire(
    target: Target,
    plan: LoadPlan,
    signal: AbortSignal,
    triesLeft = SMALLER_TRIES,
  ): Promise<Lease> {
    try {
      return await scheduler.acquire(plan, signal);
    } catch (error) {
      if (!BerthError.is(error, "insufficient_memory") || triesLeft === 0) throw error;
      // The worker that failed still holds part of the memory, so measure again only once it has exited.
      await scheduler.unload(runnersOf(plan.stored.id).filter(({ activity }) => activity === "leaving"));
      const smaller = await planFor({ ...target, fresh: true }, plan).catch(() => undefined);
      if (!smaller || JSON.stringify(smaller.shape) === JSON.stringify(plan.shape)) throw error;
      return acquire(target, smaller, signal, triesLeft - 1);
    }
  }

  async function open(
    target: Target,
    method?: TaskName,
    signal = scope.signal,
    prompt?: GenerateRequest["input"],
  ): Promise<Opened> {
    const startedAt = performance.now();
    observer?.asked(target.model);
    await scope.permit?.(target.model, "use");
    const plan = await planLoad({ ...target, fresh: true }, signal);
    observer?.planned(plan);
    const task = method && TASKS[method];
    if (task?.capability && !plan.description.capabilities.includes(task.capability))
      throw cannot(plan, task.verb);

    if (task?.streams && !(prompt && mayBeTooLong(prompt, plan))) queued.resolve();

    const stale = runnersOf(plan.stored.id).filter((runner) => runner.needsReload());
    if (stale.length > 0) await scheduler.unload(stale);
    const lease = await acquire(target, await unlessAborted(planner.withWeights(plan), signal), signal);
    if (target.keepAliveMs !== undefined) lease.runner.keepAliveMs = target.keepAliveMs;
    if (method && !lease.engine.methods.includes(method)) {
      lease[Symbol.dispose]();
      throw cannot(plan, TASKS[method].verb);
    }
    if (task?.mode) lease.runner.mode = task.mode;
    return { ...lease, plan, loadMs: performance.now() - startedAt };
  }

  /** Runs any task as the table describes it. */
  async function* perform(
    name: TaskName,
    target: Target,
    given: unknown,
    signal: AbortSignal,
  ): AsyncGenerator<{ result: unknown; loadMs: number }> {
    const task = TASKS[name];
    task.checkRequest?.(given);
    using lease = await open(target, name, signal);
    const { plan, loadMs } = lease;
    const request = name === "countTokens" ? complete(given as GenerateRequest, plan, target) : given;
    const used = Object.entries(task.settings ?? {}).filter(([, isUsed]) => isUsed(request));
    refuseMissing(
      used.map(([setting]) => setting as EngineSetting),
      lease,
    );
    for await (const result of lease.runner.worker.stream(name, request as never, { signal })) {
      const fault = task.findFault?.(result, request, plan.name);
      if (fault) throw new BerthError("engine_failed", `${plan.name} on ${plan.backend.name} gave ${fault}`);
      if (task.tally) observer?.counted(task.tally(result));
      yield { result, loadMs };
    }
  }

  async function call(name: TaskName, target: Target, request: unknown): Promise<unknown> {
    const { result, loadMs } = (await Array.fromAsync(perform(name, target, request, signal)))[0] ?? {};
    return typeof result === "object" && !Array.isArray(result) ? { ...result, loadMs } : result;
  }

  async function* stream(name: TaskName, target: Target, request: unknown): AsyncGenerator<unknown> {
    const results = (until: AbortSignal) => perform(name, target, request, until);
    for await (const { result } of readAhead(results, signal, TASKS[name].maxUnreadBytes)) yield result;
  }

  function complete(given: GenerateRequest, plan: LoadPlan, target: Target): GenerateRequest {
    const { input, ...request } = withDefaults(given, plan.settings, plan.defaults, target.mustContinue);
    const mayMove = input.type === "chat" && target.sessionMayMove;
    return {
      ...request,
      input: mayMove ? { ...input, sessionMayMove: true } : input,
      cacheScope: scope.cacheScope,
    };
  }

  /** A model that was loaded with less than its promised window is loaded again when a request needs more. */
  async function openWithWindow(
    target: Target,
    given: GenerateRequest,
    signal: AbortSignal,
  ): Promise<Opened> {
    const lease = await open(target, "generate", signal, given.input);
    const { worker, plan } = lease.runner;
    if (plan.shape.promisedContext === undefined) return lease;
    const request = complete(given, lease.plan, target);
    // A request that cannot be counted is taken to be as many tokens as it has bytes.
    const tokens = await worker
      .call("countTokens", request, { signal })
      .catch(() => Buffer.byteLength(JSON.stringify(request.input)));
    const minContextSize = windowToGrowTo(plan.shape, tokens, request.maxTokens);
    if (minContextSize === undefined) return lease;
    lease[Symbol.dispose]();
    return open({ ...target, minContextSize }, "generate", signal, given.input);
  }

  /** Beyond what other tasks get, an answer takes the model's stored defaults and is timed. */
  async function* generate(
    target: Target,
    given: GenerateRequest,
    signal: AbortSignal,
  ): AsyncGenerator<AnswerPart> {
    TASKS.generate.checkRequest?.(given);
    using lease = await openWithWindow(target, given, signal);
    const { plan, loadMs } = lease;
    const request = complete(given, plan, target);
    refuseUnsupported(request, lease);
    queued.resolve();

    const startedAt = performance.now();
    let firstOutputAt: number | undefined;
    let finish: AnswerPart | undefined;
    const parts = lease.runner.worker.stream("generate", request, { signal });
    // Tags would spoil an answer that must follow a schema or a grammar.
    const inText = (request.responseFormat ?? request.grammar) ? undefined : plan.settings.reasoningInText;
    for await (const part of inText ? withReasoningInText(parts, inText) : parts) {
      const now = performance.now();
      if (part.type !== "start") firstOutputAt ??= now;
      if (part.type !== "finish") yield part;
      else {
        const measured = {
          promptMs: (firstOutputAt ?? now) - startedAt,
          completionMs: now - (firstOutputAt ?? now),
        };
        finish = { ...part, timings: part.timings ?? measured, loadMs };
      }
    }
    if (finish) return yield finish;
    throw new BerthError(
      "engine_failed",
      `Backend "${plan.backend.name}" ended its answer without a finish part.`,
    );
  }

  const calls = TASK_NAMES.map((name) => [
    name,
    (target: Target, request: unknown) => (TASKS[name].streams ? stream : call)(name, target, request),
  ]);

  return {
    ...(Object.fromEntries(calls) as TaskCalls),
    queued: queued.promise,
    async *generate(target, request) {
      for await (const part of readAhead((until) => generate(target, request, until), signal)) {
        observer?.part(part, target.repeatsPrompt);
        yield part;
      }
    },
    async load(target) {
      (await open(target))[Symbol.dispose]();
    },
    async unload(target) {
      await scope.permit?.(target.model, "unload");
      await scheduler.unload(runnersOf((await planner.get(target.model)).id));
    },
    async profile(target) {
      const plan = await planFor(target);
      const { stored, defaults, reason, description } = plan;
      const running = runnersOf(stored.id).find((runner) => runner.serves(plan));
      const contextSize = running?.summary().contextSize ?? plan.shape.contextSize;
      const { format } = plan.context.model;
      const size = {
        contextSize: plan.shape.promisedContext ?? contextSize,
        slots: plan.shape.slots,
        placement: placementOf({ ...plan.shape, contextSize }),
      };
      const sampling = { ...description.sampling, ...defaults.sampling, ...plan.settings.sampling };
      return {
        ...description,
        sampling,
        stored,
        format,
        defaults,
        backend: plan.backend.name,
        reason,
        ...size,
      };
    },
    loaded: () => [...scheduler.runners].map((runner) => runner.summary()),
  };
}

/** A token takes at least one byte, and half of the window is left for what a template adds. */
function mayBeTooLong(prompt: GenerateRequest["input"], { shape }: LoadPlan): boolean {
  return Buffer.byteLength(JSON.stringify(prompt)) > shape.contextSize / 2;
}

function cannot(plan: LoadPlan, verb: string): BerthError {
  const offers = plan.description.capabilities.join(", ");
  return new BerthError(
    "invalid_request",
    `${plan.name} cannot ${verb} on ${plan.backend.name}. It offers: ${offers}.`,
  );
}

function refuseUnsupported(request: GenerateRequest, lease: Opened): void {
  const { plan, engine, runner } = lease;
  const canReason = plan.description.capabilities.includes("reasoning");
  // Anthropic's clients cannot ask for reasoning without a budget, so refusing one would shut them out.
  const budgeted = request.input.type === "chat" && request.input.reasoning?.budget;
  if (canReason && budgeted && !engine.settings.includes("reasoningBudget")) {
    runner.worker.warn(
      `${plan.name} on ${plan.backend.name} cannot keep to a reasoning budget. Only max_tokens limits it.`,
    );
  }
  refuseMissing(settingsInUse(request, canReason), lease);
}

function refuseMissing(used: readonly EngineSetting[], { plan, engine }: Opened): void {
  const missing = used.filter((setting) => !engine.settings.includes(setting));
  if (missing.length === 0) return;
  const names = missing.map(wireName).join(", ");
  const hasProjector = plan.context.model.files.some(({ role }) => role === "projector");
  const advice =
    missing.includes("images") && hasProjector
      ? 'Install a backend that uses its projector; "berth backend ls" lists them.'
      : "Leave it out, or use another model or backend.";
  throw new BerthError(
    "unsupported_setting",
    `${plan.name} on ${plan.backend.name} does not support ${names}. ${advice}`,
    {
      details: { setting: names },
    },
  );
}
