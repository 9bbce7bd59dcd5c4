import * as v from "valibot";
import type { Capability } from "../../../sdk/index.ts";
import { messageOf } from "../../../spec/errors.ts";
import { displayName } from "../../../spec/reference.ts";
import { modelFilter } from "../access/key-limits.ts";
import { type Handler, type RouteContext, withBody } from "../http/route.ts";
import { invalid, maybe } from "./fields.ts";

const MAX_NAMED = 5;

/** For clients of servers that run one model. They leave it out, or send it empty. */
export const OptionalModel = maybe(
  v.pipe(
    v.string(),
    v.transform((name) => (name.trim() ? name : undefined)),
  ),
);

/** The model behind the alias `*` if it can do the task, or else the only one of the caller's that can. */
export async function defaultModel(context: RouteContext, task: Capability): Promise<string> {
  const { services, inference } = context;
  const offerOf = (name: string): Promise<{ name: string; capabilities: Capability[]; problem?: string }> =>
    inference.profile({ model: name }).then(
      ({ capabilities }) => ({ name, capabilities }),
      (error: unknown) => ({ name, capabilities: [], problem: `${name} cannot run: ${messageOf(error)}` }),
    );
  const alias = await services.aliases.resolve("*");
  const preferred = alias === undefined ? undefined : await offerOf(displayName(alias));
  // If it cannot run, the request says why. Another model must not answer in its place.
  if (preferred && (preferred.problem || preferred.capabilities.includes(task))) return preferred.name;

  const stored = (await services.store.list()).filter(await modelFilter(context));
  const offers = await Promise.all(stored.map(({ id, tags: [tag] }) => offerOf(tag ? displayName(tag) : id)));
  const able = offers.filter(({ capabilities }) => capabilities.includes(task));
  // A chat model can embed too, but one that was made for it is the one that is meant.
  const specialists = able.filter(
    ({ capabilities }) => task === "embed" && !capabilities.includes("generate"),
  );
  const [only, ...others] = (specialists.length > 0 ? specialists : able).map(({ name }) => name);
  if (only === undefined) {
    const advice = offers.find(({ problem }) => problem)?.problem ?? "Pull one that does";
    throw invalid("model", `is required, and no model here offers "${task}". ${advice}`);
  }
  if (others.length === 0) return only;
  const names = [only, ...others].slice(0, MAX_NAMED).join(", ");
  throw invalid(
    "model",
    `is required, since several offer "${task}", such as ${names}. Name one, or set a default with: berth alias '*' MODEL`,
  );
}

/** As `withBody`, for a body whose `model` is an `OptionalModel`. */
export function withModel<Schema extends v.GenericSchema<unknown, { model?: string }>>(
  task: Capability,
  schema: Schema,
  handle: (
    context: RouteContext,
    body: v.InferOutput<Schema> & { model: string },
  ) => Response | Promise<Response>,
): Handler {
  return withBody(schema, async (context, body) =>
    handle(context, Object.assign(body, { model: body.model ?? (await defaultModel(context, task)) })),
  );
}
