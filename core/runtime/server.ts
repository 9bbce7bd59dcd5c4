import { type DenoRuntime, deno } from "./deno.ts";
import { BUN_SOCKETS, type SocketOpener, upgradeOnDeno } from "./web-socket.ts";

export type ListenAddress = { host: string; port: number } | { socket: string };

export interface Connection {
  /** The peer's IP address; a Unix socket has none. */
  address?: string;
  port?: number;
  /** Aborts if the client leaves early, unless the runtime cancels the response's body instead. */
  signal: AbortSignal;
  /** Closes the connection after this long without traffic, or never for 0. Only Bun can, and only over TCP. */
  limitIdleTime(seconds: number): void;
  /** Makes it a WebSocket. What this gives is the answer to the request. */
  upgrade(open: SocketOpener): Response;
}

export interface HttpServer {
  port?: number;
  /** Refuses new connections, and resolves once the open requests have ended. */
  close(): Promise<void>;
}

type Handler = (request: Request, connection: Connection) => Promise<Response>;

/** How long Deno's listener stays closed after a failure, so that requests can end and free their files. */
const RELISTEN_MS = 100;

/** Deno closes its listener if a connection cannot be accepted, as when no file is free, so this opens it again. */
function serveOnDeno(runtime: DenoRuntime, address: object, handle: Handler): HttpServer {
  let closed = false;
  const listen = (port?: number): ReturnType<DenoRuntime["serve"]> => {
    const options = { ...address, ...(port && { port }), onListen: () => undefined };
    const opened = runtime.serve(options, (request, info) =>
      handle(request, {
        address: info.remoteAddr.hostname,
        port: info.remoteAddr.port,
        signal: request.signal,
        limitIdleTime: () => undefined,
        upgrade: (open) => upgradeOnDeno(runtime, request, open),
      }),
    );
    void opened.finished.then(reopen, reopen);
    return opened;
  };
  const reopen = (): void => {
    if (closed) return;
    setTimeout(() => {
      try {
        if (!closed) server = listen(server.addr.port);
      } catch {
        reopen();
      }
    }, RELISTEN_MS);
  };
  let server = listen();
  const close = (): Promise<void> => {
    closed = true;
    return server.shutdown();
  };
  return { port: server.addr.port, close };
}

export function serveHttp(address: ListenAddress, handle: Handler, idleSeconds = 0): HttpServer {
  const tcp = "socket" in address ? undefined : { hostname: address.host, port: address.port };
  const socket = "socket" in address ? address.socket : undefined;

  if (deno) return serveOnDeno(deno, tcp ?? { path: socket }, handle);

  const server = Bun.serve({
    ...((tcp ?? { unix: socket }) as { hostname: string; port: number }),
    // On a Unix socket a request cannot lift the limit.
    idleTimeout: tcp ? idleSeconds : 0,
    // Blobs are far larger than the default cap.
    maxRequestBodySize: Number.MAX_SAFE_INTEGER,
    development: false,
    websocket: BUN_SOCKETS,
    fetch(request, self) {
      const limitIdleTime = (seconds: number): void => void (tcp && self.timeout(request, seconds));
      // A model may think in silence for minutes.
      limitIdleTime(0);
      const peer = self.requestIP(request);
      return handle(request, {
        address: peer?.address,
        port: peer?.port,
        signal: request.signal,
        limitIdleTime,
        // Bun answers a handshake that it takes by itself.
        upgrade: (open) =>
          new Response(null, { status: self.upgrade(request, { data: { open } }) ? 204 : 400 }),
      });
    },
  });
  return { port: server.port, close: () => server.stop() };
}
