import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { connect, isIP } from "node:net";
import { BerthError, messageOf } from "../../spec/errors.ts";
import { Client } from "../client/client.ts";
import { type DirectFetch, directFetch } from "../runtime/direct-fetch.ts";
import { VERSION } from "../version.ts";
import { covers, dateFault } from "./certificate.ts";

const PROBE_LIMIT_MS = 5000;

export interface DialOptions {
  secret?: string;
  /** A file of certificates to trust. */
  caFile?: string;
  /** Where requests really go, if not to the address that the user is shown. */
  via?: string;
}

/** A client of the daemon at `url`, which is an http(s) URL or `unix:PATH`. */
export function dialDaemon(
  url: string,
  kind: Client["kind"],
  { secret, caFile, via = url }: DialOptions = {},
): Client {
  const socket = socketIn(url);
  const [baseUrl, route] = socket ? ["http://localhost", "http://localhost"] : [url, via];
  const ca = caFile && route.startsWith("https:") ? readFileSync(caFile, "utf8") : undefined;
  const send = directFetch(route, { socket, ca });
  const identity = { "user-agent": `berth/${VERSION}`, ...(secret && { authorization: `Bearer ${secret}` }) };
  const transport: DirectFetch = (target, init) =>
    send(route + target.slice(baseUrl.length), { ...init, headers: { ...identity, ...init.headers } }).catch(
      async (error: unknown) => {
        init.signal?.throwIfAborted();
        const cause = (!socket && (await tlsFault(new URL(route), ca))) || messageOf(error);
        throw new BerthError("transfer_failed", `Cannot reach Berth at ${url}: ${cause}`, { cause: error });
      },
    );
  return new Client(baseUrl, kind, transport, url);
}

export function socketIn(url: string): string | undefined {
  return url.startsWith("unix:") ? url.slice("unix:".length) : undefined;
}

export function endpointOf({ hostname, port, protocol }: URL): { host: string; port: number } {
  return { host: hostname.replace(/^\[|\]$/g, ""), port: Number(port || (protocol === "https:" ? 443 : 80)) };
}

/** Whether anything takes connections there. */
export function isListening(url: string): Promise<boolean> {
  const path = socketIn(url);
  const socket = path === undefined ? connect(endpointOf(new URL(url))) : connect(path);
  return new Promise<boolean>((resolve) => {
    socket.on("connect", () => resolve(true)).on("error", () => resolve(false));
  }).finally(() => socket.destroy());
}

/** Shakes hands to learn why a request failed, since runtimes word that poorly. It sends nothing else. */
async function tlsFault(url: URL, ca: string | undefined): Promise<string | undefined> {
  const { host, port } = endpointOf(url);
  const servername = isIP(host) ? undefined : host;
  const socket = (await import("node:tls")).connect({
    host,
    port,
    servername,
    ca,
    rejectUnauthorized: false,
  });
  const leaf = await new Promise<X509Certificate | undefined>((resolve) => {
    socket.on("secureConnect", () => resolve(new X509Certificate(socket.getPeerCertificate().raw)));
    for (const event of ["error", "close", "timeout"]) socket.on(event, () => resolve(undefined));
    socket.setTimeout(PROBE_LIMIT_MS);
  });
  const isTrusted = socket.authorized;
  socket.destroy();
  if (leaf === undefined) return undefined;
  if (url.protocol === "http:") return "it speaks TLS, so its address must start with https://";
  const dates = dateFault(leaf);
  if (dates) return `its certificate ${dates}; have it renewed`;
  if (!covers(leaf, host))
    return `its certificate is for ${leaf.subjectAltName ?? "no name"}, and not for ${host}`;
  if (isTrusted) return undefined;
  const issuer = leaf.issuer.replaceAll("\n", ", ");
  return `its certificate, issued by ${issuer}, is not trusted here; set BERTH_CA_FILE to that issuer's certificate`;
}
