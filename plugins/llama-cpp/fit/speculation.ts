import { BerthError, type MemoryPlan, type PlanContext } from "../../../sdk/index.ts";
import type { HeadFacts } from "../model/head.ts";
import type { LlamaCppSpecs } from "../options.ts";
import type { Extras, Trial } from "./trials.ts";

/** The parts of speculation that take memory. */
export type Guessing = Pick<Extras, "head" | "rollback">;

export interface Sized {
  plan: MemoryPlan;
  layout: Trial["layout"];
  fits: boolean;
}

/** Each token that a recurrent state can take back costs a copy of that state for every slot. */
const ROLLBACK_TOKENS = 3;
/** A head speeds up all text, so it may cost this share of the window, and slots too. Other guessing may not. */
const WINDOW_GIVEN_FOR_HEAD = 0.25;
const USUAL_SLOTS = 4;

/** Plans for a head and for taking guesses back, unless the model would lose more than it gains by them. */
export function withRoomToSpeculate(
  planWith: (guessing: Guessing) => Sized,
  head: HeadFacts | undefined,
  context: PlanContext<LlamaCppSpecs>,
): MemoryPlan {
  const { model, options, draft, contextSize = context.contextGoal, slots = USUAL_SLOTS } = context;
  if (!head && options.speculation === "draft-mtp") {
    const message = `${model.name} has no draft head that this llama.cpp can run, which --spec-type draft-mtp needs.`;
    throw new BerthError("invalid_request", `${message} Remove that flag with "berth configure".`);
  }
  const isAskedFor = draft !== undefined || options.speculation === "draft-mtp";
  if (isAskedFor) return planWith({ head, rollback: ROLLBACK_TOKENS }).plan;
  const planPlain = (): MemoryPlan => planWith({ head: undefined, rollback: 0 }).plan;
  if (options.speculation === "none") return planPlain();
  let sized: Sized;
  try {
    sized = planWith({ head, rollback: ROLLBACK_TOKENS });
  } catch (error) {
    // Nobody asked for these, so they must not keep a model from loading. A fault of its own is thrown again.
    const plain = planPlain();
    console.error(`${model.name} is planned without a head or rollback: ${BerthError.from(error).message}`);
    return plain;
  }
  const { plan: eager, layout, fits } = sized;
  if (!(layout.usesHead || layout.rollback)) return eager;
  const isPlaced = eager.devices.length === 0 || !(eager.cpuLayers || eager.expertLayersInRam);
  if (fits && isPlaced && eager.contextSize >= contextSize && eager.slots >= slots) return eager;

  const plain = planPlain();
  const isWorthIt =
    fits &&
    eager.cpuLayers === plain.cpuLayers &&
    eager.expertLayersInRam === plain.expertLayersInRam &&
    eager.contextSize >= plain.contextSize * (head ? 1 - WINDOW_GIVEN_FOR_HEAD : 1) &&
    (head !== undefined || eager.slots >= Math.min(slots, plain.slots));
  return isWorthIt ? eager : plain;
}
