import { BerthError, type Engine } from "../../../sdk/index.ts";
import { type ModelFacts, textOf } from "../model/facts.ts";

/**
 * A model that was trained for decisions needs its own prompt, and often its own head. Reading it as a chat model
 * would give confident nonsense, so this replaces its `decide` with a refusal.
 */
export function refusingNativeDecisions(facts: ModelFacts): Pick<Engine, "decide"> {
  const type = textOf(facts, `${facts.architecture}.decision.type`);
  if (type === undefined) return {};
  const message =
    `${facts.model.name} is a native decision model of the type "${type}", which Berth cannot read. ` +
    "Put the questions to a chat model, or run this one with llama-server itself.";
  return { decide: () => Promise.reject(new BerthError("invalid_request", message)) };
}
