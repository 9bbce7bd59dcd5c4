import type { Model, ModelContext } from "../../../sdk/index.ts";
import type { Method } from "./protocol.ts";

const READ_MODELS: readonly Method[] = ["examine", "plan", "cluster", "load"];

/** A call's argument, with each model in it replaced. */
export function withModels(method: Method, argument: unknown, replace: (model: Model) => Model): unknown {
  if (method === "detect") return replace(argument as Model);
  if (!READ_MODELS.includes(method)) return argument;
  const { model, draft } = argument as ModelContext;
  return {
    ...(argument as object),
    model: replace(model),
    draft: draft && { ...draft, model: replace(draft.model) },
  };
}

export function modelsIn(method: Method, argument: unknown): Model[] {
  const models: Model[] = [];
  withModels(method, argument, (model) => {
    models.push(model);
    return model;
  });
  return models;
}
