import type { Target } from "../../scheduler/types.ts";
import type { RouteContext } from "../http/route.ts";
import { invalid } from "./fields.ts";

/** The least context that a request wants its model loaded with. OpenAI's and Anthropic's bodies cannot say. */
export const CONTEXT_HEADER = "x-berth-min-context";

/** Lets the part of the system text about one session become user text, for the sake of the prompt cache. */
export const MOVE_SESSION_HEADER = "x-berth-move-session";

export function targetFor({ request }: RouteContext, model: string): Target {
  const [size, move] = [request.headers.get(CONTEXT_HEADER), request.headers.get(MOVE_SESSION_HEADER)];
  if (size !== null && !/^\d{1,9}$/.test(size))
    throw invalid(CONTEXT_HEADER, "must be a whole number of tokens");
  if (move !== null && !/^(true|false)$/.test(move))
    throw invalid(MOVE_SESSION_HEADER, "must be true or false");
  return {
    model,
    ...(size !== null && { minContextSize: Number(size) }),
    ...(move === "true" && { sessionMayMove: true }),
  };
}
