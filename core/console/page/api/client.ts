import { BerthError } from "../../../../spec/errors.ts";
import { Client } from "../../../client/client.ts";
import { forgetDrafts, readSaved, save } from "../state/saved.ts";
import { Observable } from "../state/store.ts";
import { CONNECTION_LOST, outage, outageEnded, reach, reportRateLimit } from "./connection.ts";

export interface Identity {
  scope: "inference" | "admin";
  key_name?: string;
}

/** Undefined until the daemon has said who we are. */
export const identity = new Observable<Identity | "signed-out" | undefined>(undefined);

/** It lasts as long as the tab. */
let apiKey = readSaved("sessionStorage", "key");

/** Follows the page's own address, so that it also works under a proxy's path prefix. */
export const BASE_URL = new URL(".", location.href).href.replace(/\/$/, "");

function send(url: string, init: RequestInit, key: string | undefined): Promise<Response> {
  // Not Authorization, which a proxy in front may need for its own login.
  return reach(url, { ...init, headers: { ...init.headers, ...(key && { "x-api-key": key }) } });
}

export const client = new Client(BASE_URL, "remote", async (url, init) => {
  const response = await send(url, init, apiKey);
  if (response.status === 401 && response.headers.has("www-authenticate")) identity.set("signed-out");
  return response;
});

/** Waits out any outage, and so fails only with the daemon's own refusal. */
export async function getJson<Data>(path: string, signal?: AbortSignal): Promise<Data> {
  for (;;) {
    try {
      return await client.json("GET", path, { signal });
    } catch (error) {
      if (BerthError.is(error, "rate_limited")) reportRateLimit(error);
      // A TypeError is a body that broke off.
      else if (error === CONNECTION_LOST || error instanceof TypeError) outage.set(CONNECTION_LOST);
      else throw error;
      await outageEnded();
    }
  }
}

export async function identify(): Promise<void> {
  identity.set(await getJson<Identity>("/whoami"));
}

export async function signIn(key: string): Promise<void> {
  const refusal = new BerthError("unauthorized", "That key is not valid. Check it, or make a new one.");
  if (!/^[!-~]+$/.test(key)) throw refusal;
  const response = await send(`${BASE_URL}/whoami`, {}, key);
  if (!response.ok && response.status !== 401) throw new BerthError("forbidden", await response.text());
  const found: Identity | undefined = response.ok ? await response.json() : undefined;
  // Where keyless callers are let in, a wrong key counts as none.
  if (!found || (found.scope !== "admin" && found.key_name === undefined)) throw refusal;
  apiKey = key;
  save("sessionStorage", "key", key);
  identity.set(found);
}

/** Reloads the page, so that nothing the key could see stays in it. */
export function signOut(): void {
  save("sessionStorage", "key", undefined);
  forgetDrafts();
  location.reload();
}
