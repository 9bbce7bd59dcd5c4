import { BerthError, messageOf } from "../../../../spec/errors.ts";
import type { ProgressLine } from "../../../api/runner/progress-lines.ts";
import { client } from "../api/client.ts";
import { CONNECTION_LOST } from "../api/connection.ts";
import { linesOf } from "../api/streams.ts";
import { refresh } from "../state/hooks.ts";
import { Observable } from "../state/store.ts";

/** Each pull holds one of the browser's six connections, and the rest of the page needs some too. */
const PULLS_AT_ONCE = 2;
/** The speed is that of the last few seconds. */
const SPEED_WINDOW_SECONDS = 3;

export interface Pull {
  name: string;
  state: "waiting" | "running" | "done" | "failed";
  stop: AbortController;
  /** The latest warning, or the error. */
  message?: string;
  progress?: { received: number; total: number };
  /** Unknown in the first second. */
  bytesPerSecond?: number;
}

export const pulls = new Observable<readonly Pull[]>([]);
/** What is in the name box. It stays until that pull has succeeded, so that a typing error can be mended. */
export const typedName = new Observable("");

const isUnfinished = ({ state }: Pull): boolean => state === "waiting" || state === "running";

addEventListener("beforeunload", (event) => {
  if (pulls.value.some(isUnfinished)) event.preventDefault();
});

export function startPull(name: string): void {
  if (pulls.value.some((pull) => pull.name === name && isUnfinished(pull))) return;
  const others = pulls.value.filter((pull) => pull.name !== name && pull.state !== "done");
  pulls.set([...others, { name, state: "waiting", stop: new AbortController() }]);
  startNext();
}

/** Cancels the pull if it is running. The daemon keeps what has arrived, for the next try. */
export function dismissPull({ stop }: Pull): void {
  stop.abort();
  pulls.set(pulls.value.filter((pull) => pull.stop !== stop));
}

function startNext(): void {
  const next = pulls.value.find(({ state }) => state === "waiting");
  if (!next || pulls.value.filter(({ state }) => state === "running").length >= PULLS_AT_ONCE) return;
  const update = (change: Partial<Pull>): void =>
    pulls.set(pulls.value.map((pull) => (pull.stop === next.stop ? { ...pull, ...change } : pull)));
  update({ state: "running" });
  download(next, update)
    .then(
      () => {
        update({ state: "done", message: undefined });
        if (typedName.value.trim() === next.name) typedName.set("");
      },
      (error: unknown) => update({ state: "failed", message: messageOf(error) }),
    )
    .finally(() => {
      refresh();
      startNext();
    });
}

async function download({ name, stop }: Pull, update: (change: Partial<Pull>) => void): Promise<void> {
  const response = await client.send("POST", "/models/create", { json: { from: name }, signal: stop.signal });
  const layers = new Map<string | undefined, ProgressLine["layer"]>();
  let moved = 0;
  let succeeded = false;
  const stopMeter = meterSpeed(
    () => moved,
    (bytesPerSecond) => update({ bytesPerSecond }),
  );
  try {
    for await (const lines of linesOf(response)) {
      for (const { type, message, layer, total } of lines
        .filter(Boolean)
        .map((text): ProgressLine => JSON.parse(text))) {
        succeeded ||= type === "success";
        if (type === "error") throw new BerthError("transfer_failed", message.replace(/^Error: /, ""));
        if (type === "warning") update({ message });
        if (type !== "progress") continue;
        // Bytes that an earlier try had fetched do not count towards the speed.
        moved += Math.max(0, layer.current - (layers.get(layer.id) ?? layer).current);
        layers.set(layer.id, layer);
        const missing = [...layers.values()].reduce((sum, { size, current }) => sum + size - current, 0);
        update({ progress: { received: Math.max(0, total - missing), total } });
      }
    }
  } finally {
    stopMeter();
  }
  if (!succeeded) throw CONNECTION_LOST;
}

/** Reports by the clock, since a stalled pull sends nothing. Returns the function that stops it. */
function meterSpeed(movedBytes: () => number, report: (bytesPerSecond: number) => void): () => void {
  const sample = (): { at: number; bytes: number } => ({ at: performance.now(), bytes: movedBytes() });
  let samples = [sample()];
  const timer = setInterval(() => {
    const now = sample();
    const [oldest = now] = samples;
    report((1000 * (now.bytes - oldest.bytes)) / (now.at - oldest.at));
    samples = [...samples, now].slice(-SPEED_WINDOW_SECONDS);
  }, 1000);
  return () => clearInterval(timer);
}
