import { BerthError } from "../../../spec/errors.ts";
import { CONTEXT_HEADER } from "../../api/common/target.ts";
import { type Client, modelPath } from "../../client/client.ts";
import type { Agent, AgentConnection } from "./agent.ts";

/** When memory is short, each try asks for this much less. */
const STEP = 8192;

export interface Window extends Pick<AgentConnection, "contextSize" | "headers"> {
  /** Why the agent gets less than it needs, if it does. */
  shortfall?: string;
}

/** The context that an agent needs, or else the most that this model can have on the daemon's machine. */
export async function findWindow(client: Client, model: string, agent: Agent, key: string): Promise<Window> {
  const { title, neededContext } = agent;
  const headersFor = (size: number) => ({ [CONTEXT_HEADER]: String(size) });
  // The agent's key and not this command's own, so that a bad one fails before the agent starts.
  const ask = async (size: number): Promise<number | undefined> => {
    const headers = { authorization: `Bearer ${key}`, ...headersFor(size) };
    const path = `/v1${modelPath(model)}`;
    return (await client.json<{ max_model_len?: number }>("GET", path, { headers }).catch(adviseKey))
      .max_model_len;
  };

  for (let asked = neededContext; ; asked = Math.max(1, asked - STEP)) {
    let contextSize: number;
    try {
      contextSize = (await ask(asked)) ?? asked;
    } catch (error) {
      if (asked > 1 && BerthError.is(error, "insufficient_memory")) continue;
      throw error;
    }
    const window = { contextSize, headers: headersFor(contextSize) };
    if (contextSize >= neededContext) return window;
    const cause =
      asked === neededContext
        ? `${model} was trained for only ${contextSize}. Choose a model with a longer context`
        : `this machine has the memory for only ${contextSize} with ${model}. Choose a smaller model or quantisation`;
    const shortfall = `${title} cannot work properly here: it needs a context of ${neededContext} tokens, and ${cause}.`;
    return { ...window, shortfall };
  }
}

function adviseKey(error: unknown): never {
  if (!BerthError.is(error, "unauthorized")) throw error;
  const advice = 'Make one with "berth key create NAME", and put it in BERTH_API_KEY.';
  throw new BerthError("unauthorized", `The agent needs a valid API key. ${advice}`);
}
