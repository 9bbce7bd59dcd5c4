import type { RefObject } from "preact";
import { useEffect, useLayoutEffect, useRef, useState } from "preact/hooks";
import { messageOf } from "../../../../spec/errors.ts";
import { BASE_URL, getJson } from "../api/client.ts";
import { CONNECTION_LOST, outage, reach } from "../api/connection.ts";
import { isVisible } from "./location.ts";
import { Observable, useStore } from "./store.ts";

const RECONNECT_MS = 2000;
/** A daemon that is frozen, or behind a dead tunnel, neither answers nor refuses. */
const SILENCE_MS = 10_000;
/** A reader this near the end of a scrolling box wants to stay there. */
const NEAR_END_PIXELS = 40;

const revision = new Observable(0);

/** Makes everything on show be fetched again. */
export function refresh(): void {
  revision.set(revision.value + 1);
}

export interface Resource<Data> {
  data?: Data;
  error?: string;
}

function outcomeOf<Data>(path: string, signal: AbortSignal | undefined): Promise<Resource<Data>> {
  return getJson<Data>(path, signal).then(
    (data) => ({ data }),
    (error: unknown) => ({ error: messageOf(error) }),
  );
}

/** Repeats `work` until the component leaves or the tab is hidden: all tabs share six connections to a host. */
function useRepeated(work: (signal: AbortSignal) => Promise<number | undefined>, inputs: unknown[]): void {
  const visible = useStore(isVisible);
  useEffect(() => {
    if (!visible) return;
    const stop = new AbortController();
    let timer: number | undefined;
    const run = async (): Promise<void> => {
      const pauseMs = await work(stop.signal);
      if (pauseMs !== undefined && !stop.signal.aborted) timer = window.setTimeout(run, pauseMs);
    };
    void run();
    return () => {
      stop.abort();
      clearTimeout(timer);
    };
  }, [visible, ...inputs]);
}

/** Notices when the daemon goes and when it is back, on a route that needs no key and counts against no limit. */
export function useConnectionWatch(): void {
  useRepeated(async () => {
    try {
      await reach(`${BASE_URL}/`, {
        method: "HEAD",
        cache: "no-store",
        signal: AbortSignal.timeout(SILENCE_MS),
      });
      if (outage.value === CONNECTION_LOST) {
        outage.set(undefined);
        refresh();
      }
    } catch {
      outage.set(CONNECTION_LOST);
    }
    return RECONNECT_MS;
  }, []);
}

/** The JSON at `path`, fetched again on `refresh`, on return to the tab, and every `pollMs`. A failure keeps the data. */
export function useResource<Data>(
  path: string | undefined,
  pollMs?: number,
): Resource<Data> & { reload(): Promise<void> } {
  const [state, setState] = useState<Resource<Data> & { path?: string }>({});
  const reload = async (signal?: AbortSignal): Promise<void> => {
    if (path === undefined) return;
    const outcome = await outcomeOf<Data>(path, signal);
    if (signal?.aborted) return;
    setState((before) => ({ path, data: before.path === path ? before.data : undefined, ...outcome }));
  };
  useRepeated((signal) => reload(signal).then(() => pollMs), [path, pollMs, useStore(revision)]);
  return { ...(state.path === path && state), reload };
}

/** The JSON at `path`, fetched once: for what takes seconds, or counts against a hub's limit on requests. */
export function useAnswer<Data>(path: string): Resource<Data> {
  const [state, setState] = useState<Resource<Data>>({});
  useEffect(() => {
    const stop = new AbortController();
    setState({});
    void outcomeOf<Data>(path, stop.signal).then((outcome) => stop.signal.aborted || setState(outcome));
    return () => stop.abort();
  }, [path]);
  return state;
}

/** Keeps a stream open, and opens it again when it breaks. Returns the refusal, if the daemon gave one. */
export function useStream<Item>(
  open: (signal: AbortSignal) => Promise<AsyncIterable<Item>>,
  onItem: (item: Item) => void,
  inputs: unknown[] = [],
): string | undefined {
  const [problem, setProblem] = useState<string>();
  useRepeated(async (signal) => {
    try {
      const items = await open(signal);
      setProblem(undefined);
      for await (const item of items) onItem(item);
    } catch (error) {
      if (!signal.aborted) setProblem(error === CONNECTION_LOST ? undefined : messageOf(error));
    }
    return RECONNECT_MS;
  }, inputs);
  return problem;
}

export interface UserAction {
  busy: boolean;
  error?: string;
  run(work: () => Promise<unknown>): Promise<void>;
}

/** Runs a change, keeps its error, and then refreshes the page's data. */
export function useAction(): UserAction {
  const [state, setState] = useState<Omit<UserAction, "run">>({ busy: false });
  return {
    ...state,
    async run(work) {
      if (state.busy) return;
      setState({ busy: true });
      const error = await work().then(() => undefined, messageOf);
      setState({ busy: false, error });
      refresh();
    },
  };
}

/** For a scrolling box that follows its growing content, unless the reader has scrolled up. */
export function useFollowEnd(): { ref: RefObject<HTMLDivElement | null>; onScroll(): void; follow(): void } {
  const ref = useRef<HTMLDivElement>(null);
  const follows = useRef(true);
  const catchUp = (): void => {
    if (follows.current) ref.current?.scrollTo({ top: ref.current.scrollHeight });
  };
  useLayoutEffect(catchUp);
  useEffect(() => {
    // The end also moves when the box shrinks, as it does for a phone's keyboard, and when an image loads.
    const observer = new ResizeObserver(catchUp);
    if (ref.current) observer.observe(ref.current);
    ref.current?.addEventListener("load", catchUp, { capture: true });
    return () => observer.disconnect();
  }, []);
  return {
    ref,
    follow() {
      follows.current = true;
    },
    onScroll() {
      const box = ref.current;
      if (box) follows.current = box.scrollHeight - box.scrollTop - box.clientHeight < NEAR_END_PIXELS;
    },
  };
}
