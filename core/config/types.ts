import type { OptionValue } from "../../sdk/index.ts";

/** Names that may be pulled only if one of these keys has signed them. */
export interface TrustRule {
  /** `registry/repository`, in which `*` stands for anything. */
  match: string;
  /** Paths of public keys. */
  keys: string[];
}

/** The settings in force: flags over the environment over `config.yaml` over the defaults. */
export interface Config {
  /** `BERTH_HOME`. */
  home: string;
  /** The daemon that commands talk to, if `BERTH_HOST` or `MODEL_RUNNER_HOST` names one. */
  daemonUrl?: string;
  host: string;
  port: number;
  /** A Unix socket to listen on, in place of the port. */
  socket?: string;
  tls?: { certFile: string; keyFile: string };
  /** Lets anyone who can reach the daemon run models without an API key. */
  allowKeyless: boolean;
  allowedOrigins: string[];
  allowedHosts: string[];
  /** The Berth that this one serves as a node. */
  head?: { url: string; key: string };
  logLevel: "debug" | "info" | "warn" | "error";

  /** How long an idle model stays loaded; -1 is forever. */
  keepAliveMs: number;
  /** Models that are loaded at the start, and stay. */
  preload: string[];
  contextSize?: number;
  slots?: number;
  threads?: number;
  /** Caps the RAM that the scheduler plans with. */
  memoryLimitBytes?: number;
  maxQueue: number;
  /** How long an engine may stay silent, loading or answering, before it counts as hung. */
  engineTimeoutMs: number;
  spareWorker: boolean;
  /** `read` and `write` are absolute paths that every confined worker may use besides its own. */
  sandbox: { mode: "auto" | "required" | "off"; read: string[]; write: string[] };
  promptCache: { enabled: boolean; maxBytes: number };
  /** Whether the request log keeps prompts and answers. */
  recordBodies: boolean;
  /** Names that clients ask for, which may end in `*`, and the model that answers for each. */
  aliases: Record<string, string>;
  /** Options for each backend by name, trusted ones included. */
  backends: Record<string, Record<string, OptionValue>>;
  /** Where a key such as `["backends", "vllm"]` stands in config.yaml, to begin a message with. */
  placeOf(keys: readonly string[]): string;
  /** Read from config.yaml each time, so that a running daemon never pulls by an older list. */
  trustRules(): Promise<TrustRule[]>;

  registry: {
    /** Tried in order before Docker Hub. */
    mirrors: string[];
    /** Hosts besides loopback that speak plain HTTP; `*` means all. */
    insecure: string[];
    caFile?: string;
  };
}
