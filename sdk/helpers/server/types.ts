/** Where a server should listen. */
export interface ServerAddress {
  /** A Unix socket in `directory`. */
  socket: string;
  /** A free port on 127.0.0.1, for a server that says `listen: "port"`; otherwise 0. */
  port: number;
  /** A private folder, and the server's working directory. It is removed when the server ends. */
  directory: string;
}

export interface ServerOptions {
  /** Names the engine in errors. */
  name: string;
  /** The program and its arguments. No shell is involved. */
  command(address: ServerAddress): readonly string[] | Promise<readonly string[]>;
  /** The default is `socket`, which other users of the machine and web pages cannot reach. */
  listen?: "socket" | "port";
  /** Added to the worker's environment, and to the variables that keep Hugging Face libraries offline. */
  env?: Readonly<Record<string, string | undefined>>;
  /** Answers 200 once the model is loaded. The default is `/health`, and `false` waits for nothing. */
  healthPath?: string | false;
  /** How long that path may answer 404 or 405 before it counts as wrong. The default is 20 seconds. */
  notFoundLimitMs?: number;
  /** Gives up the start. It has no effect on a server that is ready. */
  signal: AbortSignal;
}

/** A server that is already running, and that Berth neither starts nor stops. Give `url` or `socket`. */
export interface RunningServer {
  /** Such as `http://127.0.0.1:8000`, with or without `/v1`. */
  url?: string;
  /** The path of a Unix socket. */
  socket?: string;
  /** Sent as a bearer token. */
  apiKey?: string;
  /** Names the engine in errors. */
  name?: string;
}

/** A running server. Its calls fail with a BerthError that carries its message, or the end of its log. */
export interface Server {
  readonly name: string;
  /** Settles if the server ends without being stopped. */
  readonly failed: Promise<Error>;
  /** POSTs `body` as JSON, or GETs if there is none, and parses the answer. */
  json(path: string, body?: unknown, signal?: AbortSignal): Promise<unknown>;
  /** POSTs `body`, and parses the data of each server-sent event up to `[DONE]`. */
  events(path: string, body: unknown, signal: AbortSignal): AsyncIterable<unknown>;
  stop(): Promise<void>;
}
