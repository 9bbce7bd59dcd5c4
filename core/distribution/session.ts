import { BerthError } from "../../spec/errors.ts";
import type { Environment } from "../config/environment.ts";
import type { Config } from "../config/types.ts";
import { withRedirects } from "./http/redirects.ts";
import type { RetryPolicy } from "./http/retry.ts";
import { Transport } from "./http/transport.ts";
import type { Resolver, Send } from "./http/types.ts";
import { type Pacer, pacer } from "./pacing.ts";

export interface Tuning {
  /** Enough to beat a limit on each connection, and few enough to leave room for others on the line. */
  connections: number;
  /** A smaller range costs more in round trips than it gains. */
  minRangeBytes: number;
  /** A larger one keeps the hash waiting for longer at the end. */
  maxRangeBytes: number;
  /** How long a connection may carry nothing before it is tried afresh. */
  stallMs: number;
  backoffMs: number;
}

const TUNING: Tuning = {
  connections: 6,
  minRangeBytes: 4 << 20,
  maxRangeBytes: 64 << 20,
  stallMs: 30_000,
  backoffMs: 500,
};

export interface TransferOptions {
  signal?: AbortSignal;
  /** Used in place of any stored credentials, and only for the registry that the name points at. */
  bearerToken?: string;
  /** Stands in for `HF_ENDPOINT`. */
  hubEndpoint?: string;
  /** Bytes a second, over all connections. */
  limitRate?: number;
  /** Where proxies, tokens and endpoints are read from; the process's own by default. */
  env?: Environment;
  /** The system's by default. */
  resolver?: Resolver;
  tuning?: Partial<Tuning>;
}

export type NetworkConfig = Pick<Config, "home" | "registry"> & Partial<Pick<Config, "trustRules">>;

/** What the parts of one pull, push or look-up share. Disposing of it closes its connections. */
export class Session implements AsyncDisposable, RetryPolicy {
  readonly signal: AbortSignal;
  readonly env: Environment;
  readonly tuning: Tuning;
  readonly backoffMs: number;
  readonly pace: Pacer;
  private readonly transports: Transport[] = [];

  constructor(
    readonly config: NetworkConfig,
    readonly options: TransferOptions,
    /** Left out when nobody can be told of a retry. */
    readonly notify?: (message: string) => void,
  ) {
    this.signal = options.signal ?? new AbortController().signal;
    this.env = options.env ?? process.env;
    // Under a rate limit, more connections would only starve each other.
    this.tuning = { ...TUNING, ...(options.limitRate && { connections: 1 }), ...options.tuning };
    this.backoffMs = this.tuning.backoffMs;
    this.pace = pacer(options.limitRate);
  }

  /** Sends requests to `site`, and to wherever that may point. */
  connect(site: URL): Send {
    const { insecure, caFile } = this.config.registry;
    const {
      env,
      options: { resolver },
      tuning: { stallMs },
    } = this;
    const transport = new Transport(site, { insecure, caFile, env, stallMs, resolver });
    this.transports.push(transport);
    return withRedirects(transport.send);
  }

  /** The same retry policy, for work that may be cancelled sooner. */
  until(signal: AbortSignal): RetryPolicy {
    return { backoffMs: this.backoffMs, notify: this.notify, signal };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.transports.map((transport) => transport[Symbol.asyncDispose]()));
  }
}

/** Reads a web service's address from a setting, as a base for relative paths. */
export function serviceUrl(setting: string, value: string): URL {
  const url = URL.parse(`${value.trim().replace(/\/+$/, "")}/`);
  if (url && /^https?:$/.test(url.protocol) && !url.username && !url.password) return url;
  throw new BerthError(
    "invalid_request",
    `${setting} is not a web address. Write it as https://HOST, with no password.`,
  );
}
