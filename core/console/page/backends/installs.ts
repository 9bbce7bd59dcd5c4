import { messageOf } from "../../../../spec/errors.ts";
import type { InstallEvent } from "../../../api/runner/backend-routes.ts";
import { client } from "../api/client.ts";
import { CONNECTION_LOST } from "../api/connection.ts";
import { linesOf } from "../api/streams.ts";
import { refresh } from "../state/hooks.ts";
import { Observable } from "../state/store.ts";

/** By backend: the latest line of an install that is running, or why it failed. */
export const installs = new Observable<Record<string, { line?: string; error?: string }>>({});

addEventListener("beforeunload", (event) => {
  if (Object.values(installs.value).some(({ line }) => line !== undefined)) event.preventDefault();
});

/** Gives what went wrong, if anything did. */
async function follow(backend: string): Promise<string | undefined> {
  const call = { json: { backend }, headers: { accept: "application/x-ndjson" } };
  for await (const lines of linesOf(await client.send("POST", "/engines/install-backend", call))) {
    for (const event of lines.filter(Boolean).map((text): InstallEvent => JSON.parse(text))) {
      if (event.type !== "progress") return event.type === "error" ? event.message : undefined;
      installs.patch({ [backend]: { line: event.message } });
    }
  }
  return CONNECTION_LOST.message;
}

export async function install(backend: string): Promise<void> {
  installs.patch({ [backend]: { line: "Starting" } });
  const error = await follow(backend).catch(messageOf);
  installs.patch({ [backend]: { error } });
  refresh();
}
