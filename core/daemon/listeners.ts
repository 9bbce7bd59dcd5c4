import { chmodSync, lstatSync, rmSync } from "node:fs";
import { BerthError, messageOf, systemCodeOf } from "../../spec/errors.ts";
import { isLoopback, type Peer } from "../api/access/peer.ts";
import type { App } from "../api/app.ts";
import { IDLE_SECONDS } from "../api/http/body.ts";
import { acceptedSession } from "../api/http/upgrade.ts";
import type { Config } from "../config/types.ts";
import { type Connection, type HttpServer, type ListenAddress, serveHttp } from "../runtime/server.ts";
import type { TlsFront } from "../runtime/tls-front.ts";
import type { Certificate } from "./certificate.ts";
import { isContainerAddress } from "./container-networks.ts";
import { isListening } from "./dial.ts";
import { withIdleLimit } from "./idle-clients.ts";
import type { DaemonRecord } from "./records.ts";

/** Where containers reach the daemon: an address of this machine, and a port. */
export interface BridgeAddress {
  address: string;
  port: number;
}

/** The daemon's main port or socket, and its port for containers. */
export class Listeners {
  mainPort?: number;
  private app?: App;
  private main?: HttpServer;
  /** With TLS, this has the main port, and `main` stands behind it. */
  private front?: TlsFront;
  /** It has no server of its own where the main one covers its address. */
  private bridge?: BridgeAddress & { server?: HttpServer };

  constructor(private readonly config: Config) {}

  get bridgeAddress(): BridgeAddress | undefined {
    return this.bridge && { address: this.bridge.address, port: this.bridge.port };
  }

  /** Opens the main address, and says how it is reached from this machine. */
  async open(app: App, certificate?: Certificate): Promise<Pick<DaemonRecord, "url" | "host" | "localUrl">> {
    this.app = app;
    const { host, port, socket } = this.config;
    const peerAt = (address?: string): Peer => ({
      kind: address === undefined || isLoopback(address) ? "local" : this.outsiderKind(address),
      address,
    });
    if (socket !== undefined) {
      await removeStaleSocket(socket);
      this.main = this.listen({ socket }, ({ address }) => peerAt(address));
      chmodSync(socket, 0o660);
      process.once("exit", () => rmSync(socket, { force: true }));
      return { url: `unix:${socket}` };
    }
    const reachable =
      { "0.0.0.0": "127.0.0.1", "::": "[::1]" }[host] ?? (host.includes(":") ? `[${host}]` : host);
    if (certificate === undefined) {
      this.main = this.listen({ host, port }, ({ address }) => peerAt(address));
      this.mainPort = this.main.port;
      return { url: `http://${reachable}:${this.mainPort}`, host };
    }

    this.main = this.listen({ host: "127.0.0.1", port: 0 }, (connection) => {
      const address = this.front?.peerBehind(connection);
      // Everything arrives here over loopback, so that proves nothing. This home's commands bring their secret.
      return address === undefined ? { kind: "network" } : peerAt(address);
    });
    const { TlsFront } = await import("../runtime/tls-front.ts");
    this.front = new TlsFront(certificate, this.main.port ?? 0, IDLE_SECONDS);
    this.mainPort = await this.front.listen(host, port).catch(async (error: unknown) => {
      await this.main?.close();
      throw cannotListen({ host, port }, error);
    });
    return {
      url: `https://${reachable}:${this.mainPort}`,
      host,
      localUrl: `http://127.0.0.1:${this.main.port}`,
    };
  }

  replaceCertificate(certificate: Certificate): void {
    this.front?.replaceCertificate(certificate);
  }

  /**
   * Moves the port for containers to `address`, on the first of `ports` that is free. It speaks plain HTTP,
   * since no certificate names the bridge, and its traffic never leaves the machine.
   */
  openBridge(address: string, ports: readonly number[]): BridgeAddress {
    const { host, socket, tls } = this.config;
    const isCovered = !socket && !tls && [address, "0.0.0.0", "::"].includes(host);
    let failure: unknown;
    for (const port of ports) {
      try {
        const server =
          isCovered && port === this.mainPort
            ? undefined
            : this.listen({ host: address, port }, ({ address: peer = "" }) => ({
                kind: this.outsiderKind(peer),
                address: peer,
              }));
        this.closeBridge();
        this.bridge = { address, port: server?.port ?? port, server };
        return { address, port: this.bridge.port };
      } catch (error) {
        failure = error;
      }
    }
    throw failure;
  }

  /** Answers that are under way still finish. */
  closeBridge(): void {
    void this.bridge?.server?.close();
    this.bridge = undefined;
  }

  /** Refuses new connections, and resolves once the open requests have ended. */
  async close(): Promise<void> {
    await Promise.all([this.front?.close(), this.main?.close(), this.bridge?.server?.close()]);
  }

  private outsiderKind(address: string): Peer["kind"] {
    return this.bridge && isContainerAddress(address, this.bridge.address) ? "container" : "network";
  }

  private listen(address: ListenAddress, peerOf: (connection: Connection) => Peer): HttpServer {
    const app = this.app as App;
    const handle = async (request: Request, connection: Connection): Promise<Response> => {
      const peer = peerOf(connection);
      const response = await app(request, peer, connection.signal);
      const session = acceptedSession(request);
      if (!session) return withIdleLimit(response, connection, IDLE_SECONDS);
      return connection.upgrade((socket) => session(socket, (message, signal) => app(message, peer, signal)));
    };
    try {
      return serveHttp(address, handle, IDLE_SECONDS);
    } catch (error) {
      throw cannotListen(address, error);
    }
  }
}

async function removeStaleSocket(path: string): Promise<void> {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats === undefined) return;
  if (!stats.isSocket())
    throw new BerthError(
      "conflict",
      `${path} exists and is not a socket. Choose another path with --socket.`,
    );
  if (await isListening(`unix:${path}`))
    throw new BerthError(
      "conflict",
      `The socket ${path} is in use. Stop its server, or choose another with --socket.`,
    );
  rmSync(path);
}

function cannotListen(address: ListenAddress, error: unknown): BerthError {
  if ("socket" in address)
    return new BerthError("invalid_request", `Cannot listen on ${address.socket}: ${messageOf(error)}`);
  if (systemCodeOf(error) === "EADDRINUSE") {
    return new BerthError(
      "conflict",
      `Port ${address.port} on ${address.host} is already in use, perhaps by another Berth or by Docker Model Runner. ` +
        "Stop that program, or choose another port with --port or BERTH_PORT.",
    );
  }
  return new BerthError(
    "invalid_request",
    `Cannot listen on ${address.host}:${address.port}: ${messageOf(error)}. Check --host and --port.`,
  );
}
