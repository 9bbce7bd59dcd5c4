import type { LookupAddress } from "node:dns";
import { lookup } from "node:dns/promises";
import { readFileSync } from "node:fs";
import { Readable } from "node:stream";
import tls from "node:tls";
// Bun answers the bare name "undici" with a shim whose agents do nothing.
import { Agent, type Dispatcher, ProxyAgent } from "undici/index.js";
import { BerthError, messageOf } from "../../../spec/errors.ts";
import type { Environment } from "../../config/environment.ts";
import { VERSION } from "../../version.ts";
import { bareHost, isListed, mayReach, outermost, refusalOf, type Zone, zoneOf } from "./address.ts";
import { racingConnector } from "./connect.ts";
import { RoundTrip } from "./exchange.ts";
import { networkFailure } from "./failures.ts";
import { proxyFor } from "./proxy.ts";
import type { HttpRequest, HttpResponse, Resolver } from "./types.ts";

interface TransportSettings {
  insecure: readonly string[];
  caFile?: string;
  env: Environment;
  /** How long a connection may carry nothing. */
  stallMs: number;
  resolver?: Resolver;
}

/** Over a proxy the runtime tries its addresses in turn, and would give each only a quarter of a second. */
const PROXY_ADDRESS_MS = 5000;

/** The connections to one site, and to the hosts that it points at. It follows no redirects. */
export class Transport implements AsyncDisposable {
  private readonly dispatchers = new Map<string, Dispatcher>();
  /** Where the site is. A name has no zone until we connect, and none at all behind a proxy. */
  private zone: Zone | undefined;
  private underWay = false;

  constructor(
    private readonly site: URL,
    private readonly settings: TransportSettings,
  ) {
    this.zone = zoneOf(site.hostname);
  }

  readonly send = async (request: HttpRequest): Promise<HttpResponse> => {
    const { url, body, signal } = request;
    const refusal = refusalOf({ url: this.site, zone: this.zone ?? "public" }, url, this.settings.insecure);
    if (refusal) throw this.refused(url, refusal);
    const proxy = proxyFor(url, this.settings.env);
    const dispatcher = this.dispatcherFor(url, proxy);
    signal.throwIfAborted();
    const exchange = new RoundTrip(url, signal, (error) =>
      networkFailure(error, url, { proxy, underWay: this.underWay }),
    );
    const options = {
      origin: url.origin,
      path: url.pathname + url.search,
      method: request.method ?? "GET",
      headers: { "user-agent": `berth/${VERSION}`, ...request.headers },
      body:
        typeof body === "function"
          ? Readable.from(exchange.watch(body(), this.settings.stallMs), { objectMode: false })
          : body,
      headersTimeout: Math.max(request.patienceMs ?? 0, this.settings.stallMs),
      bodyTimeout: this.settings.stallMs,
    };
    dispatcher.dispatch(options, exchange);
    const response = await exchange.response;
    this.underWay = true;
    return response;
  };

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all([...this.dispatchers.values()].map((dispatcher) => dispatcher.destroy()));
  }

  private dispatcherFor(url: URL, proxy: URL | undefined): Dispatcher {
    let dispatcher = this.dispatchers.get(url.origin);
    if (dispatcher) return dispatcher;
    const encrypted = url.protocol === "https:" || proxy?.protocol === "https:";
    const connect = { timeout: this.settings.stallMs, ...(encrypted && trustedRoots(this.settings.caFile)) };
    const proxyTls = { ...connect, autoSelectFamilyAttemptTimeout: PROXY_ADDRESS_MS };
    dispatcher = proxy
      ? new ProxyAgent({ uri: proxy.href, proxyTunnel: false, proxyTls, requestTls: connect })
      : new Agent({ connect: racingConnector(connect, (hostname) => this.allowedAddresses(url, hostname)) });
    this.dispatchers.set(url.origin, dispatcher);
    return dispatcher;
  }

  /** Judges the very addresses that the socket gets, so a name cannot change its answer after the check. */
  private async allowedAddresses(url: URL, hostname: string): Promise<LookupAddress[]> {
    const addresses = await (this.settings.resolver?.(hostname) ?? lookup(hostname, { all: true }));
    const zones = addresses.map(({ address }) => zoneOf(address) ?? "public");
    if (hostname === bareHost(this.site.hostname)) {
      this.zone = outermost(this.zone ? [this.zone, ...zones] : zones);
    }
    if (isListed(url, this.settings.insecure)) return addresses;
    const allowed = addresses.filter((_, index) => mayReach(this.zone ?? "public", zones[index] ?? "public"));
    if (allowed.length === 0) throw this.refused(url, `it resolves to a ${zones[0]} address`);
    return allowed;
  }

  private refused(url: URL, reason: string): BerthError {
    const advice = "If you trust that host, list it under registry.insecure.";
    const message = `${this.site.host} pointed at ${url.protocol}//${url.host}, which was refused: ${reason}.`;
    return new BerthError("transfer_failed", `${message} ${advice}`);
  }
}

/** A private CA is trusted beside the usual ones, so that one setting serves every registry. */
function trustedRoots(caFile: string | undefined): { ca: string[] } {
  const usual = [...tls.getCACertificates("default"), ...tls.getCACertificates("system")];
  if (!caFile) return { ca: [...new Set(usual)] };
  try {
    const pem = readFileSync(caFile, "utf8");
    if (!pem.includes("-----BEGIN CERTIFICATE-----")) throw new Error("it holds no PEM certificate");
    return { ca: [...new Set(usual), pem] };
  } catch (error) {
    const advice = "Mend registry.ca_file or BERTH_CA_FILE.";
    throw new BerthError(
      "invalid_request",
      `Cannot use the CA file ${caFile}: ${messageOf(error)}. ${advice}`,
    );
  }
}
