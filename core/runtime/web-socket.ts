import type { DenoRuntime } from "./deno.ts";

/** A client that leaves this much unread is cut off, so that it cannot grow the daemon. */
const MAX_UNREAD_BYTES = 64 * 2 ** 20;
/** Deno's own limit, which cannot be changed. */
const MAX_MESSAGE_BYTES = 64 * 2 ** 20;
const POLICY_VIOLATION = 1008;

/** The server's end of a WebSocket. Both runtimes ping an idle one, and close it if no pong comes. */
export interface OpenSocket {
  send(text: string): void;
  close(): void;
}

export interface SocketListener {
  message(text: string): void;
  closed(): void;
}

export type SocketOpener = (socket: OpenSocket) => SocketListener;

/** What Bun keeps with each socket. */
export interface BunSocketData {
  open: SocketOpener;
  listener?: SocketListener;
}

export const BUN_SOCKETS: Bun.WebSocketHandler<BunSocketData> = {
  maxPayloadLength: MAX_MESSAGE_BYTES,
  backpressureLimit: MAX_UNREAD_BYTES,
  closeOnBackpressureLimit: true,
  open(socket) {
    socket.data.listener = socket.data.open({
      send: (text) => socket.send(text),
      close: () => socket.close(),
    });
  },
  message: ({ data }, message) => data.listener?.message(message.toString()),
  close: ({ data }) => data.listener?.closed(),
};

export function upgradeOnDeno(deno: DenoRuntime, request: Request, open: SocketOpener): Response {
  const { socket, response } = deno.upgradeWebSocket(request);
  socket.binaryType = "arraybuffer";
  socket.onopen = () => {
    const listener = open({
      send(text) {
        if (socket.bufferedAmount > MAX_UNREAD_BYTES) socket.close(POLICY_VIOLATION);
        if (socket.readyState === socket.OPEN) socket.send(text);
      },
      close: () => socket.close(),
    });
    socket.onmessage = ({ data }) =>
      listener.message(typeof data === "string" ? data : Buffer.from(data).toString());
    socket.onclose = () => listener.closed();
  };
  return response;
}
