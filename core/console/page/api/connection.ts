import { BerthError } from "../../../../spec/errors.ts";
import { ERROR_CODE_HEADER } from "../../../api/http/status.ts";
import { Observable } from "../state/store.ts";

/** What a proxy answers when Berth is not behind it. */
const GATEWAY_STATUSES = [502, 503, 504];

/** Why the page cannot get fresh data just now. What it has stays on show, under this. */
export const outage = new Observable<BerthError | undefined>(undefined);

export const CONNECTION_LOST = new BerthError(
  "transfer_failed",
  'Berth does not answer. If it has stopped, start it with "berth serve".',
);

/** Like `fetch`, but any failure to reach Berth is `CONNECTION_LOST`, and is shown as an outage. */
export async function reach(url: string, init: RequestInit): Promise<Response> {
  const response = await fetch(url, init).catch(() => init.signal?.throwIfAborted());
  if (response && (!GATEWAY_STATUSES.includes(response.status) || response.headers.has(ERROR_CODE_HEADER)))
    return response;
  outage.set(CONNECTION_LOST);
  throw CONNECTION_LOST;
}

/** Shows a key's rate limit as an outage, for as long as the daemon said to wait. */
export function reportRateLimit(error: BerthError): void {
  outage.set(error);
  const lift = (): void => {
    if (outage.value === error) outage.set(undefined);
  };
  setTimeout(lift, 1000 * Number(error.details.retryAfterSeconds ?? 1));
}

export function outageEnded(): Promise<void> {
  return new Promise((resolve) => {
    const unsubscribe = outage.subscribe((current) => {
      if (current) return;
      unsubscribe();
      resolve();
    });
  });
}
