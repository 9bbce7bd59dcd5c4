import type { RunningModel } from "../api/runner/engine-routes.ts";
import type { Client } from "./client.ts";
import { getModel } from "./models.ts";

/** An answer that starts sooner than this needs no bar. */
const FIRST_LOOK_MS = 400;
const POLL_MS = 250;

/** What a model is busy with before it answers. `share` runs from 0 to 1, if the backend reports it. */
export interface Wait {
  label: string;
  share?: number;
}

function waitOf(model: RunningModel | undefined): Wait | undefined {
  const { phase, done = 0, total = 0 } = model?.progress ?? {};
  const share = total > 0 ? Math.min(1, done / total) : undefined;
  if (phase === "prompt") return { label: "Reading the prompt", share };
  return model?.loading ? { label: "Loading the model", share } : undefined;
}

async function conversionWait(
  client: Client,
  id: string | undefined,
  signal: AbortSignal,
): Promise<Wait | undefined> {
  type Listed = { model_id: string; done: number; total: number }[];
  const conversions = await client.json<Listed>("GET", "/engines/conversions", { signal });
  const own = conversions.find(({ model_id }) => model_id === id);
  return own && { label: "Converting the model, once", share: own.done / own.total };
}

/** Reports on a model until `signal` aborts. A failure only ends the reports: the request itself will tell of it. */
export async function watchWait(
  client: Client,
  name: string,
  signal: AbortSignal,
  report: (wait: Wait | undefined) => void,
): Promise<void> {
  const pause = (ms: number): Promise<void> =>
    new Promise((resolve) => {
      const end = (): void => {
        clearTimeout(timer);
        signal.removeEventListener("abort", end);
        resolve();
      };
      const timer = setTimeout(end, ms);
      signal.addEventListener("abort", end);
    });
  try {
    await pause(FIRST_LOOK_MS);
    // Polling would use up an inference key's rate limit.
    if ((await client.json<{ scope: string }>("GET", "/whoami", { signal })).scope !== "admin") return;
    const id = (await getModel(client, name).catch(() => undefined))?.id;
    while (!signal.aborted) {
      const running = await client.json<RunningModel[]>("GET", "/engines/ps", { signal });
      const model = running.find(({ model_id, model_name }) => model_id === id || model_name === name);
      const wait = model ? waitOf(model) : await conversionWait(client, id, signal);
      if (signal.aborted) return;
      report(wait);
      await pause(POLL_MS);
    }
  } catch {
    // See above.
  }
}
