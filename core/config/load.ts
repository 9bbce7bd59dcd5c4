import { readFile } from "node:fs/promises";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { BerthError } from "../../spec/errors.ts";
import { ifExists } from "../runtime/files.ts";
import type { ConfigFile } from "./config-file.ts";
import { DEFAULT_PORT, type Environment, readDaemonUrl, readEnvironment } from "./environment.ts";
import { homePaths } from "./home.ts";
import type { SettingValues } from "./settings.ts";
import type { Config } from "./types.ts";

/** The environment over config.yaml over the defaults. */
export async function loadConfig(env: Environment): Promise<Config> {
  const home = resolve(env.BERTH_HOME || join(homedir(), ".berth"));
  const file = await readConfigFile(homePaths(home).config);
  const fromFile = anchorPaths(file.values, home);
  const fromEnvironment = anchorPaths(readEnvironment(env), process.cwd());
  const values = { ...fromFile, ...fromEnvironment };
  // A port wins over a socket from a weaker source, and over MODEL_RUNNER_SOCK as in Docker Model Runner.
  if (fromEnvironment.port !== undefined && !env.BERTH_SOCKET && !env.BERTH_HOST) values.socket = undefined;

  return {
    home,
    daemonUrl: readDaemonUrl(env),
    host: values.host ?? "127.0.0.1",
    port: values.port ?? DEFAULT_PORT,
    socket: values.socket,
    tls: tlsFiles(values),
    allowKeyless: values.allow_keyless ?? false,
    allowedOrigins: values.allowed_origins ?? [],
    allowedHosts: values.allowed_hosts ?? [],
    head: values.head,
    logLevel: values.log_level ?? "info",
    keepAliveMs: values.keep_alive ?? 5 * 60_000,
    preload: values.preload ?? [],
    contextSize: values.context_size,
    slots: values.slots,
    threads: values.threads,
    memoryLimitBytes: values.memory_limit,
    maxQueue: values.max_queue ?? 256,
    engineTimeoutMs: values.engine_timeout ?? 20 * 60_000,
    spareWorker: values.spare_worker ?? true,
    sandbox: {
      mode: values.sandbox ?? "auto",
      read: values.sandbox_read ?? [],
      write: values.sandbox_write ?? [],
    },
    promptCache: {
      enabled: values["prompt_cache.enabled"] ?? true,
      maxBytes: values["prompt_cache.max_size"] ?? 10 * 1024 ** 3,
    },
    recordBodies: values.record_bodies ?? true,
    aliases: values.aliases ?? {},
    backends: values.backends ?? {},
    placeOf: file.placeOf,
    trustRules: async () =>
      anchorPaths((await readConfigFile(homePaths(home).config)).values, home).trust ?? [],
    registry: {
      mirrors: values["registry.mirrors"] ?? [],
      insecure: values["registry.insecure"] ?? [],
      caFile: values["registry.ca_file"],
    },
  };
}

async function readConfigFile(path: string): Promise<ConfigFile> {
  const bytes = await ifExists(readFile(path));
  if (bytes === undefined) return { values: {}, placeOf: () => path };
  return (await import("./config-file.ts")).parseConfigFile(bytes, path);
}

function anchorPaths(values: SettingValues, base: string): SettingValues {
  const anchored = { ...values };
  const anchor = (path: string): string => resolve(base, path.replace(/^~(?=\/|$)/, homedir()));
  for (const key of ["socket", "tls.cert_file", "tls.key_file", "registry.ca_file"] as const) {
    const path = values[key];
    if (path !== undefined) anchored[key] = anchor(path);
  }
  for (const key of ["sandbox_read", "sandbox_write"] as const) {
    if (values[key]) anchored[key] = values[key].map(anchor);
  }
  if (values.trust) anchored.trust = values.trust.map((rule) => ({ ...rule, keys: rule.keys.map(anchor) }));
  return anchored;
}

function tlsFiles(values: SettingValues): Config["tls"] {
  const { "tls.cert_file": certFile, "tls.key_file": keyFile } = values;
  if (certFile && keyFile) return { certFile, keyFile };
  if (certFile || keyFile) {
    throw new BerthError(
      "invalid_request",
      "TLS needs both tls.cert_file and tls.key_file. Set the other one.",
    );
  }
  return undefined;
}
