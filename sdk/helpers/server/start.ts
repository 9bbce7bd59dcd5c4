import { mkdtemp, rm } from "node:fs/promises";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { BerthError, messageOf } from "../../../spec/errors.ts";
import { type Child, startChild, usefulEnd } from "../child.ts";
import { type Endpoint, readEvents, readJson, send } from "./http.ts";
import type { Server, ServerAddress, ServerOptions } from "./types.ts";

const POLL_MS = 25;
/** A broken connection or a 500 is usually the first sign of a crash, whose log says more. */
const CRASH_WAIT_MS = 1500;
/** A socket's whole path must fit in 104 bytes on macOS, and engines put their own sockets beside ours. */
const MAX_TEMP_PATH = 50;
const NOT_FOUND_LIMIT_MS = 20_000;
/** Another program gives no code for this, so its log is all there is to go by. */
const OUT_OF_MEMORY = new RegExp(
  [
    "out of memory|OutOfMemoryError|failed to allocate|Cannot allocate memory",
    // Metal, MLX and vllm-metal.
    "Insufficient Memory|metal::malloc|not enough Metal memory|exceed the paged memory budget",
    // vLLM.
    "No available memory for the cache|less than desired [CG]PU memory|larger than the available KV cache memory",
  ].join("|"),
  "i",
);

const OFFLINE = {
  HF_HUB_OFFLINE: "1",
  HF_HUB_DISABLE_TELEMETRY: "1",
  TRANSFORMERS_OFFLINE: "1",
  DO_NOT_TRACK: "1",
  PYTHONUNBUFFERED: "1",
};

export async function startServer(options: ServerOptions): Promise<Server> {
  const directory = await mkdtemp(join(tmpdir().length > MAX_TEMP_PATH ? "/tmp" : tmpdir(), "berth-"));
  const cleanUp = (): Promise<void> => rm(directory, { recursive: true, force: true });
  let server: Server | undefined;
  try {
    const port = options.listen === "port" ? await freePort() : 0;
    const address: ServerAddress = { directory, socket: join(directory, "engine.sock"), port };
    const endpoint = port ? { host: "127.0.0.1", port } : { socketPath: address.socket };
    const command = await options.command(address);
    options.signal.throwIfAborted();
    console.error(`Starting ${command.join(" ")}`);
    const child = startChild(command, {
      cwd: directory,
      env: { ...OFFLINE, ...options.env },
      onLine: (line) => console.error(line),
    });
    server = supervise(options.name, child, endpoint, cleanUp);
    await untilReady(server, child, endpoint, options);
    return server;
  } catch (error) {
    await (server ? server.stop() : cleanUp());
    throw error;
  }
}

function supervise(name: string, child: Child, endpoint: Endpoint, cleanUp: () => Promise<void>): Server {
  let stopping = false;
  const failed = new Promise<Error>((resolve) => {
    void child.ended.then(async ({ how }) => {
      if (stopping) return;
      await cleanUp().catch(() => undefined);
      resolve(withLog(`${name} ${how}`, child));
    });
  });

  async function explain(error: unknown, signal?: AbortSignal): Promise<unknown> {
    if (signal?.aborted) return signal.reason;
    if (BerthError.is(error) && !(Number(error.details.status) >= 500)) return error;
    const crash = await Promise.race([failed, sleep(CRASH_WAIT_MS, undefined, { ref: false })]);
    const summary = BerthError.is(error) ? error.message : `${name} stopped answering: ${messageOf(error)}`;
    if (crash) return crash;
    const { code, message } = withLog(summary.replace(/\.$/, ""), child);
    return new BerthError(code, message, { details: BerthError.from(error).details });
  }

  return {
    name,
    failed,
    async json(path, body, signal) {
      try {
        return await readJson(name, await send(endpoint, path, body, signal));
      } catch (error) {
        throw await explain(error, signal);
      }
    },
    async *events(path, body, signal) {
      try {
        yield* readEvents(name, await send(endpoint, path, body, signal));
      } catch (error) {
        throw await explain(error, signal);
      }
    },
    async stop() {
      stopping = true;
      await child.stop();
      await cleanUp();
    },
  };
}

function withLog(summary: string, child: Child): BerthError {
  const log = usefulEnd(child.lines);
  const message = log === "" ? `${summary}.` : `${summary}. Its log ends:\n${log}`;
  return new BerthError(OUT_OF_MEMORY.test(log) ? "insufficient_memory" : "engine_failed", message);
}

async function untilReady(
  server: Server,
  child: Child,
  endpoint: Endpoint,
  options: ServerOptions,
): Promise<void> {
  const { name, signal, healthPath = "/health", notFoundLimitMs = NOT_FOUND_LIMIT_MS } = options;
  if (healthPath === false) return;
  let failure: Error | undefined;
  void server.failed.then((error) => {
    failure = error;
  });
  let last: { status?: number; since: number } = { since: 0 };
  for (;;) {
    const status = await statusOf(endpoint, healthPath, signal);
    if (status === 200) return;
    const answer = `${name} answers ${status} to GET ${healthPath}`;
    if (status !== undefined && status !== last.status) {
      last = { status, since: performance.now() };
      console.error(`Waiting: ${answer}`);
    }
    if ((status === 404 || status === 405) && performance.now() - last.since > notFoundLimitMs)
      throw withLog(`${answer}. Set healthPath to a path that answers 200 once it is ready`, child);
    await sleep(POLL_MS);
    signal.throwIfAborted();
    if (failure) throw failure;
  }
}

async function statusOf(endpoint: Endpoint, path: string, start: AbortSignal): Promise<number | undefined> {
  // A server may bind long before it accepts, and die in between while a grandchild keeps the socket.
  const signal = AbortSignal.any([start, AbortSignal.timeout(CRASH_WAIT_MS)]);
  try {
    const response = await send(endpoint, path, undefined, signal);
    response.on("error", () => undefined).resume();
    return response.statusCode;
  } catch {
    return undefined;
  }
}

export function freePort(): Promise<number> {
  return new Promise((resolve, reject) => {
    const listener = createServer().once("error", reject);
    listener.listen(0, "127.0.0.1", () => {
      const { port } = listener.address() as AddressInfo;
      listener.close(() => resolve(port));
    });
  });
}
