import { once } from "node:events";
import { type AddressInfo, connect, type Socket } from "node:net";
import { createServer, type Server } from "node:tls";

export interface KeyPair {
  cert: string;
  key: string;
}

/**
 * Takes TLS connections, and passes their bytes on to a plain server on loopback. Neither `Bun.serve` nor
 * `Deno.serve` can change its certificate, and closing one to open another would refuse whoever connects meanwhile.
 */
export class TlsFront {
  private readonly server: Server;
  private readonly peers = new Map<number, { address?: string }>();

  constructor(
    pair: KeyPair,
    private readonly plainPort: number,
    private readonly idleSeconds: number,
  ) {
    this.server = createServer({ ...pair, noDelay: true }, (client) => this.relay(client));
  }

  /** Resolves with the port. */
  async listen(host: string, port: number): Promise<number> {
    await once(this.server.listen(port, host), "listening");
    return (this.server.address() as AddressInfo).port;
  }

  /** For new connections. Open ones carry on. */
  replaceCertificate(pair: KeyPair): void {
    this.server.setSecureContext(pair);
  }

  /** The client behind a connection to the plain server. It is unknown if it did not come this way, or has left. */
  peerBehind({ address, port = 0 }: { address?: string; port?: number }): string | undefined {
    return address === "127.0.0.1" ? this.peers.get(port)?.address : undefined;
  }

  /** Refuses new connections, and resolves once the plain server has ended the rest and their bytes have gone out. */
  async close(): Promise<void> {
    await once(this.server.close(), "close");
  }

  private relay(client: Socket): void {
    const peer = { address: client.remoteAddress };
    const plain = connect({ host: "127.0.0.1", port: this.plainPort, noDelay: true }, () => {
      const port = plain.localPort ?? 0;
      this.peers.set(port, peer);
      plain.on("close", () => this.peers.get(port) === peer && this.peers.delete(port));
      client.pipe(plain).pipe(client);
    });
    client.on("error", () => undefined).on("close", () => plain.destroy());
    plain.on("error", () => client.destroy());
    // Silence is the plain server's to judge, but its verdict cannot reach a client that has stopped reading.
    client
      .setTimeout(this.idleSeconds * 1000)
      .on("timeout", () => client.writableLength > 0 && client.destroy());
  }
}
