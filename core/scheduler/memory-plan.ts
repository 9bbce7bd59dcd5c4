import {
  type LoadSize,
  type MemoryEstimate,
  type MemoryPlan,
  type PlanContext,
  type SizeRequest,
  splitPlan,
  tokensOf,
  wholePlan,
} from "../../sdk/index.ts";

/** The ID of a GPU that its backend does not identify, and which may therefore be any of the others. */
export const SOME_GPU = "gpu";

export interface MachineMemory {
  /** Includes what is on a GPU that shares the RAM. */
  ramBytes: number;
  /** On all other GPUs together. */
  vramBytes: number;
  /** By GPU, of either kind. */
  devices?: Readonly<Record<string, number>>;
}

export function usedOn({ devices = {} }: MachineMemory, id: string): number {
  if (id === SOME_GPU) return Object.values(devices).reduce((sum, bytes) => sum + bytes, 0);
  return (devices[id] ?? 0) + (devices[SOME_GPU] ?? 0);
}

/** What is asked of a load's size. */
export interface Wish {
  name: string;
  trainedContext?: number;
  /** Sizes that someone set, which the plan may not change. */
  contextSize?: number;
  slots?: number;
  /** Whether a runtime flag set one of them, which a named setting cannot override. */
  sizedByFlags?: boolean;
  /** The context to aim for, in place of the default. */
  contextGoal?: number;
  /** The least that the request at hand needs. */
  minContextSize?: number;
}

export interface Shape {
  contextSize: number;
  slots: number;
  memory: MachineMemory;
  /** The backend's own, if it plans. */
  plan?: MemoryPlan;
  /** The window that clients are told, if other programs have left RAM for only a shorter one. */
  promisedContext?: number;
  /** Why the model is slower here than it could be, and what to do. */
  warning?: string;
}

export interface Resident {
  memory: MachineMemory;
  /** `leaving` is already on its way out. */
  activity: "idle" | "busy" | "leaving";
  pinned: boolean;
  /** It never leaves to make room: it is preloaded, or is a node's rank. */
  stays?: boolean;
  lastUsedAt: number;
}

/** Plans for a backend that only estimates, which pays for every slot's whole window and uses the first GPU. */
export function planFromEstimate(
  { fixedBytes, bytesPerToken, placement }: MemoryEstimate,
  context: SizeRequest & Pick<PlanContext, "ramBytes" | "devices">,
): MemoryPlan {
  const bytesOf = (size: LoadSize): number => Math.ceil(fixedBytes + bytesPerToken * tokensOf(size));
  const gpus = placement === "ram" ? [] : context.devices.slice(0, 1);
  return placement === "split"
    ? splitPlan(context, gpus[0], bytesOf)
    : wholePlan(context, gpus, "never", bytesOf);
}

/** Growing in large steps keeps a client that raises its window bit by bit from causing a reload each time. */
export function grownWindow(wish: Wish): { needed: number; grown: number } {
  const trained = wish.trainedContext ?? Number.POSITIVE_INFINITY;
  const needed = Math.min(wish.minContextSize ?? 0, trained);
  return { needed, grown: needed === 0 ? 0 : Math.min(2 ** Math.ceil(Math.log2(needed)), trained) };
}

const EVICTION_ORDER = { leaving: 0, idle: 1, busy: 2 } as const;

/** The residents that must go before `need` fits: idle before busy, pinned last, least recently used first. */
export function planEviction<R extends Resident>(
  need: MachineMemory,
  residents: readonly R[],
  capacity: MachineMemory,
): R[] {
  const pools = [
    (memory: MachineMemory): number => memory.ramBytes,
    ...Object.keys(need.devices ?? {}).map((id) => (memory: MachineMemory) => usedOn(memory, id)),
  ];
  const fitsBeside = (staying: readonly R[]): boolean =>
    pools.every(
      (bytesOf) =>
        bytesOf(need) === 0 ||
        staying.reduce((sum, { memory }) => sum + bytesOf(memory), bytesOf(need)) <= bytesOf(capacity),
    );
  const rank = ({ activity, pinned, stays }: R): number =>
    EVICTION_ORDER[activity] + (activity === "leaving" ? 0 : stays ? 4 : pinned ? 2 : 0);

  // Each model stays if it still fits, the most valuable first. So none is unloaded whose leaving would not help.
  const staying: R[] = [];
  const victims: R[] = [];
  for (const resident of residents.toSorted((a, b) => rank(b) - rank(a) || b.lastUsedAt - a.lastUsedAt)) {
    (fitsBeside([...staying, resident]) ? staying : victims).push(resident);
  }
  return victims;
}
