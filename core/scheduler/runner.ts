import { statSync } from "node:fs";
import type { Rank } from "../../sdk/index.ts";
import { TASKS } from "../../sdk/tasks/index.ts";
import type { EngineFacts } from "../backends/worker/protocol.ts";
import type { Worker } from "../backends/worker/worker.ts";
import type { MachineMemory, Resident } from "./memory-plan.ts";
import { placementOf } from "./placement.ts";
import type { Loaded, LoadPlan } from "./planner.ts";
import { removeModelPrompts, removeScopePrompts } from "./prompt-cache.ts";
import type { LoadedModel } from "./types.ts";

/** Starts the other machines' parts of a runner's model, if it has any, and gives this machine's place among them. */
export type Spread = (runner: Runner) => Promise<Rank | undefined>;

/** One model in one worker. It only ever moves from `loading` to `ready` to `stopping`. */
export class Runner implements Loaded {
  state: LoadedModel["state"] = "loading";
  mode: LoadedModel["mode"];
  leases = 0;
  lastUsedAt = Date.now();
  keepAliveMs: number;
  /** Asked to unload: it takes no new request, and stops once idle. */
  retired = false;
  preloaded = false;
  idleTimer?: ReturnType<typeof setTimeout>;
  readonly ready: Promise<EngineFacts>;
  /** Resolves once the scheduler has let go of it. */
  readonly gone = Promise.withResolvers<void>();
  private contextSize: number;
  private fallbacks?: string[];
  private readonly filesStamp: string;
  private readonly revokedScopes = new Set<string>();

  constructor(
    readonly plan: LoadPlan,
    readonly worker: Worker,
    private readonly spread?: Spread,
  ) {
    this.keepAliveMs = plan.keepAliveMs;
    this.contextSize = plan.shape.contextSize;
    this.mode = defaultMode(plan);
    this.filesStamp = stampOfFiles(plan);
    this.ready = this.load();
  }

  get memory(): MachineMemory {
    return this.plan.shape.memory;
  }

  get pinned(): boolean {
    return this.stays || this.keepAliveMs < 0;
  }

  get stays(): boolean {
    return (this.preloaded || this.isRank) && !this.retired && this.activity !== "leaving";
  }

  /** Whether it is this node's part of a model that another machine serves. */
  private get isRank(): boolean {
    return this.plan.context.rank !== undefined;
  }

  get activity(): Resident["activity"] {
    if (this.state === "stopping" || !this.worker.isAlive) return "leaving";
    return this.leases > 0 || this.state === "loading" ? "busy" : "idle";
  }

  holds(plan: LoadPlan): boolean {
    if (this.isRank) return false;
    return this.plan.stored.id === plan.stored.id && this.plan.backend.name === plan.backend.name;
  }

  serves(plan: Pick<LoadPlan, "signature" | "minContextSize">): boolean {
    const suits =
      this.plan.signature === plan.signature && this.plan.shape.contextSize >= plan.minContextSize;
    return suits && !this.retired && this.activity !== "leaving";
  }

  /** Whether the model's files have been removed or laid out afresh since it loaded. */
  private isStale(): boolean {
    return stampOfFiles(this.plan) !== this.filesStamp;
  }

  /** A pull may have repaired its weights, or someone may have deleted a folder that its worker writes to. */
  needsReload(): boolean {
    return this.isStale() || this.worker.hasLostFolder;
  }

  /** Drops every prompt in memory. Answers under way may cache more, so a `revokedScope` is also swept at the end. */
  async clearCache(revokedScope?: string): Promise<void> {
    if (revokedScope !== undefined) this.revokedScopes.add(revokedScope);
    if (this.state === "ready" && (await this.ready).methods.includes("clearCache"))
      await this.worker.call("clearCache", undefined);
  }

  /** An engine saves its prompts as it closes, so call this once the worker has exited. */
  async removeUnwantedPrompts(): Promise<void> {
    const directory = this.plan.context.promptCache?.directory;
    if (directory === undefined) return;
    if (this.isStale()) await removeModelPrompts(directory, this.plan.stored.id);
    for (const scope of this.revokedScopes) await removeScopePrompts(directory, scope);
  }

  stop(): void {
    if (this.state === "stopping") return;
    const wasReady = this.state === "ready";
    this.state = "stopping";
    clearTimeout(this.idleTimer);
    void (wasReady ? this.worker.stop() : this.worker.discard("was stopped while loading"));
  }

  summary(): LoadedModel {
    const { plan, state, mode, lastUsedAt, contextSize } = this;
    const keepAliveMs = this.pinned ? -1 : this.keepAliveMs;
    return {
      id: plan.stored.id,
      name: plan.name,
      backend: plan.backend.name,
      pid: this.worker.pid,
      progress: this.worker.progress,
      sandbox: this.worker.protection,
      fallbacks: this.fallbacks,
      activeRequests: this.leases,
      slots: plan.shape.slots,
      ...{ state, mode, lastUsedAt, keepAliveMs, contextSize },
      ramBytes: this.memory.ramBytes,
      vramBytes: this.memory.vramBytes,
      placement: placementOf({ ...plan.shape, contextSize }),
    };
  }

  private async load(): Promise<EngineFacts> {
    try {
      await this.worker.opened;
      const rank = this.plan.context.rank ?? (await this.spread?.(this));
      const facts = await this.worker.call("load", { ...this.plan.context, rank });
      this.contextSize = facts.contextSize ?? this.contextSize;
      if (facts.fallbacks?.length) this.fallbacks = facts.fallbacks;
      if (this.state === "loading") this.state = "ready";
      this.lastUsedAt = Date.now();
      return facts;
    } catch (error) {
      this.stop();
      throw error;
    }
  }
}

function stampOfFiles({ context }: LoadPlan): string {
  const stats = statSync(context.model.directory, { throwIfNoEntry: false });
  return `${stats?.ino} ${stats?.birthtimeMs}`;
}

function defaultMode({ description: { capabilities } }: LoadPlan): LoadedModel["mode"] {
  const first = Object.values(TASKS).find(
    ({ capability }) => capability && capabilities.includes(capability),
  );
  return first?.mode ?? "completion";
}
