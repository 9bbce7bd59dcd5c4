import { isDeepStrictEqual } from "node:util";
import type { Config } from "../config/types.ts";
import type { Logger } from "../log.ts";
import type { Services } from "../services.ts";
import { type Certificate, dateFault, namesIn, readCertificate } from "./certificate.ts";
import type { Listeners } from "./listeners.ts";

export interface ReloadReport {
  /** Settings that have changed, and that hold only from the next start. */
  needs_restart: string[];
}

/** What a running daemon cannot change, under its name in config.yaml. */
const FIXED = {
  host: "host",
  port: "port",
  socket: "socket",
  memoryLimitBytes: "memory_limit",
  threads: "threads",
  spareWorker: "spare_worker",
  sandbox: "sandbox",
} as const satisfies Partial<Record<keyof Config, string>>;

/** Reads the certificate, if there is one, and lets clients ask for the names in it. */
export function takeCertificate(config: Config): Certificate | undefined {
  if (config.tls === undefined || config.socket !== undefined) return undefined;
  const certificate = readCertificate(config.tls);
  config.allowedHosts = [...config.allowedHosts, ...namesIn(certificate.leaf)];
  return certificate;
}

export function warnOfDates(certificate: Certificate | undefined, logger: Logger): void {
  const fault = certificate && dateFault(certificate.leaf);
  if (fault) logger.warn(`The certificate in tls.cert_file ${fault}. Renew it, and run "berth reload".`);
}

/** Puts `next` in force, in the one `Config` that every service reads. If it throws, nothing has changed. */
export function applyConfig(next: Config, services: Services, listeners: Listeners): ReloadReport {
  const { config } = services;
  const fixed = (Object.keys(FIXED) as (keyof typeof FIXED)[]).filter(
    (name) => !isDeepStrictEqual(config[name], next[name]),
  );
  const switchesTls = (config.tls === undefined) !== (next.tls === undefined);
  const applied: Config = {
    ...next,
    ...Object.fromEntries(fixed.map((name) => [name, config[name]])),
    tls: switchesTls ? config.tls : next.tls,
  };
  const certificate = takeCertificate(applied);
  if (certificate) listeners.replaceCertificate(certificate);
  warnOfDates(certificate, services.log.logger);

  const backends = Object.keys({ ...config.backends, ...next.backends }).filter(
    (name) => !isDeepStrictEqual(config.backends[name], next.backends[name]),
  );
  Object.assign(config, applied);
  services.log.setLevel(config.logLevel);
  services.requests.keepBodies(config.recordBodies);
  // Their options may name another program, or open the network to their sandbox.
  for (const name of backends) void services.backends.forget(name);
  return { needs_restart: [...fixed.map((name) => FIXED[name]), ...(switchesTls ? ["tls"] : [])] };
}
