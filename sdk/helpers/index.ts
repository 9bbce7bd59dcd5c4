// Every command loads the SDK, so each large helper loads its code only when it is called.
import type { BackendContext } from "../backend.ts";
import type { Engine } from "../engine.ts";
import type { OpenAiEngineOptions } from "./openai/types.ts";
import type { FoundPython, PythonEnvironment, PythonSearch } from "./python/types.ts";
import type { RunningServer, Server, ServerOptions } from "./server/types.ts";

export * from "./decisions.ts";
export type * from "./openai/types.ts";
export type * from "./python/types.ts";
export type * from "./server/types.ts";
export * from "./sizing/plans.ts";
export * from "./sizing/size.ts";

type Installation = Pick<BackendContext, "dataDirectory" | "signal">;

/** Starts an HTTP server and waits until it is healthy. Its output goes to the daemon's log. */
export async function startServer(options: ServerOptions): Promise<Server> {
  return (await import("./server/start.ts")).startServer(options);
}

/** Serves an OpenAI-compatible server as an engine. Closing the engine stops one from `startServer`. */
export async function openAiEngine(
  server: Server | RunningServer,
  options: OpenAiEngineOptions,
): Promise<Engine> {
  const reached = "json" in server ? server : (await import("./server/remote.ts")).remoteServer(server);
  return (await import("./openai/engine.ts")).openAiEngine(reached, options);
}

/** Makes the backend's own Python environment with uv. It is safe to interrupt and to repeat. */
export async function* installPython(
  context: Installation,
  environment: PythonEnvironment,
): AsyncIterable<string> {
  yield* (await import("./python/install.ts")).installPython(context, environment);
}

/** Finds a Python that has an engine: the user's choice, the backend's own, or one on the machine. */
export async function findPython(
  context: Installation,
  search: PythonSearch,
): Promise<FoundPython | undefined> {
  return (await import("./python/find.ts")).findPython(context, search);
}

/** Removes what `installPython` made, and nothing else. */
export async function uninstallPython(context: Installation): Promise<void> {
  return (await import("./python/install.ts")).uninstallPython(context);
}
