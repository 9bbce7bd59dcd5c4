import { join } from "node:path";
import { readGguf } from "../../sdk/gguf.ts";
import {
  type MemoryPlan,
  type Model,
  type ModelContext,
  type ModelDescription,
  type PlanContext,
  ramTakenOn,
  type SizeRequest,
  USEFUL_WINDOW,
} from "../../sdk/index.ts";
import type { BackendRegistry } from "../backends/registry.ts";
import type { BackendDeclaration } from "../backends/types.ts";
import type { Examination, Sent } from "../backends/worker/protocol.ts";
import type { Answers } from "./answers.ts";
import { grownWindow, planFromEstimate, type Shape, type Wish } from "./memory-plan.ts";
import { refusal, shortageOf } from "./refusal.ts";
import type { Room } from "./room.ts";
import { swapWarning } from "./shared-ram.ts";

/** Coding agents need this much. Beyond it, memory and load time grow for little use. */
const CONTEXT_GOAL = 65_536;
/** For a backend that only estimates, whose slots cannot share a window. */
const ESTIMATED_CONTEXT_GOAL = 32_768;
/** Free memory wavers on a GPU that also draws a desktop, and a plan's own margin is larger than this. */
const ROOM_TOLERANCE_BYTES = 128 * 1024 ** 2;

/** A model as one backend would be given it. */
export interface ModelOnBackend {
  backend: BackendDeclaration;
  /** The version of the engine behind it. */
  version?: string;
  context: Sent<ModelContext>;
}

export function identityOf({ backend, context: { model, options, draft } }: ModelOnBackend): unknown {
  // A setting may leave out one of the model's files, its projector.
  return [
    model.id,
    model.files.length,
    backend.name,
    backend.revision,
    options,
    { ...draft, model: draft?.model.id },
  ];
}

/** Finds the size and place of a load, from the backend's own plan or else from its estimate. */
export class Sizer {
  /** The last plan asked of each backend. */
  private readonly queues = new Map<string, Promise<unknown>>();

  constructor(
    private readonly backends: BackendRegistry,
    private readonly answers: Answers,
  ) {}

  /** From a GGUF model's own header, since an artifact's config may name a family instead. */
  async architectureOf({ id, format, directory, files }: Model): Promise<string | undefined> {
    const weights = files.find(({ role }) => role === "weights");
    if (format !== "gguf" || !weights) return undefined;
    const ask = async (): Promise<string> =>
      String((await readGguf(join(directory, weights.path))).metadata["general.architecture"]);
    // A damaged header is for the backend to report.
    return this.answers.to({ key: ["architecture", id], ask, lasts: () => true }).catch(() => undefined);
  }

  async describe(subject: ModelOnBackend): Promise<ModelDescription> {
    return (await this.examine(subject)).description;
  }

  /** Fails with `insufficient_memory`, and advice, if nothing fits the room. `ramLeft` only makes it smaller. */
  async shape(subject: ModelOnBackend, wish: Wish, room: Room, ramLeft = room.ramBytes): Promise<Shape> {
    const shape = await this.closest(subject, wish, room);
    const shortage = shortageOf(shape, room);
    if (!shortage) return this.squeezed(subject, wish, room, shape, ramLeft);
    const { options } = await this.backends.context(subject.backend);
    const plain = { ...subject, context: { ...subject.context, options, draft: undefined } };
    throw await refusal({
      ...{ wish, room, shape, shortage },
      tryWith: async (change) => {
        const within = change.room ?? room;
        const tried = await this.closest(change.plain ? plain : subject, change.wish ?? wish, within);
        return shortageOf(tried, within) ? undefined : tried;
      },
    });
  }

  /**
   * `usual` is the shape that clients are told of. If it is larger than `ramLeft`, this is one that is not, with a
   * shorter window where nobody set it, or else the smallest that is of use.
   */
  private async squeezed(
    subject: ModelOnBackend,
    wish: Wish,
    room: Room,
    usual: Shape,
    ramLeft: number,
  ): Promise<Shape> {
    if (usual.memory.ramBytes <= ramLeft) return usual;
    // Only a request to generate can have the window grown again.
    const mayShrink = (await this.describe(subject)).capabilities.includes("generate");
    const least = Math.max(wish.minContextSize ?? 0, mayShrink ? USEFUL_WINDOW : usual.contextSize);
    const tight = { ...wish, minContextSize: Math.min(least, usual.contextSize) };
    const shape = await this.closest(subject, tight, { ...room, ramBytes: ramLeft });
    const promisedContext = shape.contextSize < usual.contextSize ? usual.contextSize : undefined;
    return { ...shape, promisedContext, warning: swapWarning(shape, ramLeft) };
  }

  private examine(subject: ModelOnBackend): Promise<Examination> {
    return this.answers.to({
      key: [identityOf(subject), subject.version],
      ask: () => this.backends.workers.ask(subject.backend, "examine", subject.context),
      // An estimate may depend on the GPU that the backend saw.
      lasts: ({ plans }) => plans,
    });
  }

  /** The best shape that fits, or else the smallest. */
  async closest(subject: ModelOnBackend, wish: Wish, room: Room): Promise<Shape> {
    const { plans, estimate } = await this.examine(subject);
    const shapeFor = async (sizes: SizeRequest): Promise<Shape> => {
      if (plans) return shapeOf(await this.plan(subject, sizes, room), room);
      return { ...shapeOf(planFromEstimate(estimate, { ...sizes, ...room }), room), plan: undefined };
    };
    const usualGoal = plans ? CONTEXT_GOAL : ESTIMATED_CONTEXT_GOAL;
    const { contextSize, slots, trainedContext = usualGoal } = wish;
    const contextGoal = Math.min(wish.contextGoal ?? usualGoal, trainedContext);
    const usual = await shapeFor({ contextSize, slots, contextGoal, minContextSize: 0 });
    const { needed, grown } = grownWindow(wish);
    return usual.contextSize >= needed
      ? usual
      : shapeFor({ slots, contextGoal: grown, minContextSize: needed });
  }

  private async plan(subject: ModelOnBackend, sizes: SizeRequest, room: Room): Promise<MemoryPlan> {
    const free = room.devices.map(({ freeBytes }) => freeBytes);
    const hardware = room.devices.map(({ freeBytes, ...device }) => device);
    const { plan } = await this.answers.to({
      key: [identityOf(subject), subject.version, sizes, room.ramBytes, hardware],
      ask: async () => ({ free, plan: await this.ask(subject, { ...subject.context, ...sizes, ...room }) }),
      holds: (earlier) =>
        earlier.free.every((bytes, index) => {
          const change = Math.abs(bytes - (free[index] ?? 0));
          return (
            change === 0 || (change <= ROOM_TOLERANCE_BYTES && !shortageOf(shapeOf(earlier.plan, room), room))
          );
        }),
      lasts: () => true,
    });
    return plan;
  }

  // One at a time, so that a model that crashes the worker does not take the others' answers with it.
  private ask({ backend }: ModelOnBackend, context: Sent<PlanContext>): Promise<MemoryPlan> {
    const ask = (): Promise<MemoryPlan> => this.backends.workers.ask(backend, "plan", context);
    const answer = (this.queues.get(backend.name) ?? Promise.resolve()).then(ask, ask);
    this.queues.set(backend.name, answer);
    return answer;
  }
}

export function shapeOf(plan: MemoryPlan, room: Room): Shape {
  const memory = { ramBytes: Math.ceil(plan.ramBytes), vramBytes: 0, devices: {} as Record<string, number> };
  for (const { id, bytes } of plan.devices) {
    memory.devices[id] = Math.ceil(bytes);
    const device = room.devices.find((known) => known.id === id);
    const inRam = device ? ramTakenOn(device, Math.ceil(bytes)) : 0;
    memory.ramBytes += inRam;
    memory.vramBytes += Math.ceil(bytes) - inRam;
  }
  return { contextSize: plan.contextSize, slots: plan.slots, memory, plan };
}
