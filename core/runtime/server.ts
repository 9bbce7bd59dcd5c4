import { deno } from "./deno.ts";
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

export function serveHttp(
  address: ListenAddress,
  handle: (request: Request, connection: Connection) => Promise<Response>,
  idleSeconds = 0,
): HttpServer {
  const tcp = "socket" in address ? undefined : { hostname: address.host, port: address.port };
  const socket = "socket" in address ? address.socket : undefined;

  if (deno) {
    const runtime = deno;
    const options = { ...(tcp ?? { path: socket }), onListen: () => undefined };
    const server = deno.serve(options, (request, info) => {
      return handle(request, {
        address: info.remoteAddr.hostname,
        port: info.remoteAddr.port,
        signal: request.signal,
        limitIdleTime: () => undefined,
        upgrade: (open) => upgradeOnDeno(runtime, request, open),
      });
    });
    return { port: server.addr.port, close: () => server.shutdown() };
  }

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
