import { join } from "node:path";
import { USEFUL_WINDOW } from "../../sdk/index.ts";
import { BerthError, type ErrorCode } from "../../spec/errors.ts";
import { formatBytes } from "../../spec/units.ts";
import type { ReadableVariant, RemoteFiles } from "../distribution/index.ts";
import { eachAtOnce } from "../distribution/pacing.ts";
import type { Store } from "../store/types.ts";
import { copyHeaders } from "./header-copy.ts";
import { type Placement, placementOf } from "./placement.ts";
import type { Planner } from "./planner.ts";

/** Headers are fetched while others are planned. */
const VARIANTS_AT_ONCE = 4;
/** How many smaller quantisations a warning tries, since the pull waits for each. */
const ALTERNATIVES_TRIED = 4;
/** A pull of less than this, and of under half the RAM, is over before a plan would be worth its wait. */
const SMALL_MODEL_BYTES = 1024 ** 3;

/** Whether a model that is not stored would run here. */
export interface RemoteFit {
  /** The name to pull it by. */
  model: string;
  size: number;
  /** Whether it is the one that a pull of the name asked about gets. */
  chosen?: true;
  /** Null when that cannot be told. */
  fits: boolean | null;
  /** How it would run, or why not. */
  summary: string;
  /** Of the error that a load would give. */
  code?: ErrorCode;
  backend?: string;
  context_size?: number;
  slots?: number;
  placement?: Placement;
}

interface Here {
  planner: Planner;
  store: Store;
}

function sizeOf({ files }: ReadableVariant): number {
  return files.reduce((sum, { size }) => sum + size, 0);
}

/** Has the backend plan a copy of the model's headers. It never fails. */
async function fitOf({ planner, store }: Here, variant: ReadableVariant): Promise<RemoteFit> {
  const known = { model: variant.name, size: sizeOf(variant) };
  try {
    await using hold = await store.hold();
    const model = await copyHeaders(variant, join(await hold.scratch(), "model"));
    const { backend, shape } = await planner.foresee(model);
    const placement = placementOf(shape);
    const how = { backend: backend.name, context_size: shape.contextSize, slots: shape.slots, placement };
    return { ...known, fits: true, summary: placement.summary, ...how };
  } catch (error) {
    const { code, message } = BerthError.from(error);
    const isCertain = code === "insufficient_memory" || code === "invalid_model";
    return { ...known, fits: isCertain ? false : null, summary: message, code };
  }
}

/** Known once a plan has been made. */
function allMemory({ planner: { capacity } }: Here): number {
  return capacity.ramBytes + capacity.vramBytes;
}

/** For each variant, smallest first. */
export async function fitsOf(
  here: Here,
  { chosen, variants }: RemoteFiles,
  signal: AbortSignal,
): Promise<RemoteFit[]> {
  const fits: RemoteFit[] = [{ ...(await fitOf(here, chosen)), chosen: true }];
  const others = variants.filter((variant) => variant !== chosen);
  await eachAtOnce(others, { limit: VARIANTS_AT_ONCE, signal }, async (variant) => {
    const [size, memory] = [sizeOf(variant), allMemory(here)];
    const summary = `It is larger than the ${formatBytes(memory)} of RAM and GPU memory that can be used.`;
    const isHopeless = size > memory && variant.format === chosen.format && fits[0]?.fits !== null;
    fits.push(
      isHopeless
        ? { model: variant.name, size, fits: false, summary, code: "insufficient_memory" }
        : await fitOf(here, variant),
    );
  });
  return fits.sort((a, b) => a.size - b.size);
}

/**
 * A step for a pull to take before it downloads: it warns if the model is too large, and names a quantisation
 * that is not. With `explain`, it also says how one that fits will run. With `runnableOnly`, it refuses a
 * checkpoint that no installed backend takes.
 */
export function fitWarning(
  here: Here,
  explain: boolean,
  runnableOnly = false,
): (remote: RemoteFiles, warn: (message: string) => void) => Promise<void> {
  return async (remote, warn) => {
    const { chosen } = remote;
    const isSmall = sizeOf(chosen) < Math.min(SMALL_MODEL_BYTES, here.planner.capacity.ramBytes / 2);
    const needsBackend = runnableOnly && chosen.format === "safetensors";
    if (isSmall && !needsBackend) return;
    const { fits, summary, code } = await fitOf(here, chosen);
    if (needsBackend && code === "backend_unavailable")
      throw new BerthError(code, `${summary} Its weights were not downloaded.`);
    if (isSmall) return;
    if (fits && explain) warn(`${chosen.name} will run here with ${summary}`);
    if (code !== "insufficient_memory") return;
    const other = await alternativeTo(here, remote);
    const advice = other ? ` ${other.model} (${formatBytes(other.size)}) can, with ${other.summary}.` : "";
    warn(`${chosen.name} cannot run here.${advice} ${summary}`);
  };
}

/** The largest smaller one with a useful window, or else the one with the longest. */
async function alternativeTo(here: Here, { chosen, variants }: RemoteFiles): Promise<RemoteFit | undefined> {
  const smaller = variants
    .filter(
      (variant) =>
        variant.format === chosen.format && sizeOf(variant) < Math.min(sizeOf(chosen), allMemory(here)),
    )
    .sort((a, b) => sizeOf(b) - sizeOf(a));
  let best: RemoteFit | undefined;
  for (const variant of new Set([...smaller.slice(0, ALTERNATIVES_TRIED - 1), ...smaller.slice(-1)])) {
    const fit = await fitOf(here, variant);
    if ((fit.context_size ?? 0) > (best?.context_size ?? 0)) best = fit;
    if ((fit.context_size ?? 0) >= USEFUL_WINDOW) break;
  }
  return best;
}
