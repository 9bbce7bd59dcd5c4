import { deno } from "./deno.ts";

export type DirectFetch = (url: string, init: RequestInit) => Promise<Response>;

export interface DirectOptions {
  socket?: string;
  /** A certificate to trust, in PEM form. */
  ca?: string;
}

/** A fetch for talking to a daemon at `baseUrl`: through no proxy, and with no limit on silence. */
export function directFetch(baseUrl: string, { socket, ca }: DirectOptions = {}): DirectFetch {
  if (deno) {
    const url = new URL(baseUrl);
    const tcp = { transport: "tcp", hostname: url.hostname, port: Number(url.port || 80) };
    const proxy = socket ? { transport: "unix", path: socket } : url.protocol === "http:" ? tcp : undefined;
    const client = deno.createHttpClient({ proxy, caCerts: ca ? [ca] : undefined });
    return (target, init) => fetch(target, { ...init, client, duplex: "half" } as RequestInit);
  }
  const extras = { unix: socket, timeout: false, proxy: false, tls: ca ? { ca } : undefined };
  return (target, init) => fetch(target, { ...init, ...extras } as RequestInit);
}
