// Tells an answer that another tab is still receiving from one whose tab has closed. Web Locks would do this, but
// a page over plain HTTP has none.
import { readSaved, save } from "../state/saved.ts";

const RENEW_MS = 10_000;
/** A tab that crashed leaves its mark behind, and one in the background may run its timers only once a minute. */
const EXPIRY_MS = 90_000;

const markOf = (turnId: number): string => `answering.${turnId}`;

/** Returns the function that takes the mark away. */
export function markAnswering(turnId: number): () => void {
  const renew = (): void => void save("localStorage", markOf(turnId), String(Date.now()));
  const timer = setInterval(renew, RENEW_MS);
  const end = (): void => {
    clearInterval(timer);
    removeEventListener("pagehide", end);
    save("localStorage", markOf(turnId), undefined);
  };
  addEventListener("pagehide", end);
  renew();
  return end;
}

export function isBeingAnswered(turnId: number): boolean {
  return Date.now() - Number(readSaved("localStorage", markOf(turnId))) < EXPIRY_MS;
}
