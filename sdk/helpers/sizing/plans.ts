import type { Device, MemoryPlan, PlanContext } from "../../backend.ts";
import {
  grownSize,
  type LoadSize,
  leastSize,
  type SizeRequest,
  type Sizing,
  SMALLEST_WINDOW,
  USEFUL_WINDOW,
} from "./size.ts";

type Limits = SizeRequest & Pick<PlanContext, "ramBytes">;

/** Left free on a GPU, since these engines' own needs are only estimated. */
const MARGIN_SHARE = 0.04;

/** How much of `bytes` on a GPU comes out of the machine's RAM. */
export function ramTakenOn({ unified, reservedBytes = 0 }: Device, bytes: number): number {
  return unified ? Math.max(0, bytes - reservedBytes) : 0;
}

/**
 * The plan of an engine that cannot move weights off a GPU. It needs `bytesOf` a size on each of `devices`,
 * or in RAM if there is none.
 */
export function wholePlan(
  context: Limits,
  devices: readonly Device[],
  sharing: Sizing["sharing"],
  bytesOf: (size: LoadSize) => number,
): MemoryPlan {
  const rooms = devices.map(({ freeBytes, totalBytes }) => freeBytes - MARGIN_SHARE * totalBytes);
  const shared = devices.find(({ unified }) => unified);
  const usesRam = devices.length === 0 || shared !== undefined;
  const room = Math.min(...rooms, ...(usesRam ? [context.ramBytes + (shared?.reservedBytes ?? 0)] : []));
  // Memory that other programs need too holds a pool of only one window.
  const sizing = { wish: context, sharing, mostTokens: shared ? 0 : undefined };
  const size = grownSize(sizing, leastSize(sizing, SMALLEST_WINDOW), (tried) => room - bytesOf(tried));
  const bytes = bytesOf(size);
  return {
    ...size,
    ramBytes: devices.length === 0 ? bytes : 0,
    devices: devices.map(({ id, name }) => ({ id, name, bytes })),
  };
}

/**
 * The plan of an engine that fills `gpu` and keeps the rest in RAM, with a whole window for each slot. Weights go
 * to RAM for the sake of the first of `windows` that then fits.
 */
export function splitPlan(
  context: Limits,
  gpu: Device | undefined,
  bytesOf: (size: LoadSize) => number,
  windows: readonly number[] = [USEFUL_WINDOW],
): MemoryPlan {
  const whole = wholePlan(context, gpu ? [gpu] : [], "never", bytesOf);
  if (!gpu) return whole;
  const sizing = { wish: context, sharing: "never" } as const;
  const besideRam = gpu.unified ? (gpu.reservedBytes ?? 0) : gpu.freeBytes;
  const fits = (size: LoadSize): boolean => bytesOf(size) - besideRam <= context.ramBytes;
  const size =
    windows.map((window) => leastSize(sizing, window)).find(fits) ?? leastSize(sizing, SMALLEST_WINDOW);
  if (whole.contextSize >= size.contextSize && bytesOf(whole) <= gpu.freeBytes) return whole;
  const bytes = Math.min(bytesOf(size), gpu.freeBytes);
  return { ...size, ramBytes: bytesOf(size) - bytes, devices: [{ id: gpu.id, name: gpu.name, bytes }] };
}
