import { BerthError } from "../../../spec/errors.ts";
import type { OpenSocket, SocketListener } from "../../runtime/web-socket.ts";

/** Puts a request through the whole app, guards and limits included, as if it came from the socket's peer. */
export type Dispatch = (request: Request, signal: AbortSignal) => Promise<Response>;
export type SocketSession = (socket: OpenSocket, dispatch: Dispatch) => SocketListener;

const sessions = new WeakMap<Request, SocketSession>();

/** A route's answer to a WebSocket's handshake. The listener, which has the connection, then makes the upgrade. */
export function acceptSocket(request: Request, session: SocketSession): Response {
  const { headers, method } = request;
  const isHandshake =
    method === "GET" &&
    headers.get("upgrade")?.toLowerCase() === "websocket" &&
    /\bupgrade\b/i.test(headers.get("connection") ?? "") &&
    headers.has("sec-websocket-key");
  if (!isHandshake)
    throw new BerthError("invalid_request", "A GET here must open a WebSocket. Otherwise use POST.");
  sessions.set(request, session);
  return new Response(null, { status: 204 });
}

export function acceptedSession(request: Request): SocketSession | undefined {
  return sessions.get(request);
}
