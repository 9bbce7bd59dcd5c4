import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Backend } from "../../sdk/index.ts";
import { BerthError, messageOf } from "../../spec/errors.ts";
import { isLoopback } from "../api/access/peer.ts";
import { createApp } from "../api/app.ts";
import { homePaths } from "../config/home.ts";
import type { Config } from "../config/types.ts";
import { fileWriter } from "../log.ts";
import { hasFewFiles } from "../runtime/limits.ts";
import { sweepPromptCache } from "../scheduler/prompt-cache.ts";
import { createServices, type Services } from "../services.ts";
import { newSecret } from "../store/api-keys.ts";
import { unusableHome } from "../store/home-version.ts";
import { reportLockWaits } from "../store/lock.ts";
import { VERSION } from "../version.ts";
import { Bridge } from "./bridge.ts";
import { ClusterRole } from "./cluster/index.ts";
import { Listeners } from "./listeners.ts";
import { Preloader } from "./preloader.ts";
import { publishDaemon } from "./records.ts";
import { applyConfig, type ReloadReport, takeCertificate, warnOfDates } from "./reload.ts";
import { daemonRoutes } from "./routes.ts";

/** How long finished answers get to reach their clients. Followers of the log never end by themselves. */
const FLUSH_MS = 1000;

interface DaemonOptions {
  stop: AbortSignal;
  logToStderr: boolean;
  /** The settings as they are now, for a reload. */
  readConfig(): Promise<Config>;
}

/** Serves until `stop` aborts or a client asks for a shutdown. Running answers then finish first. */
export async function runDaemon(
  config: Config,
  builtins: readonly Backend[],
  { stop, logToStderr, readConfig }: DaemonOptions,
): Promise<void> {
  // Unhandled, the signal would kill a daemon that is still starting.
  const started = Promise.withResolvers<() => Promise<unknown>>();
  process.on("SIGHUP", () => void started.promise.then((reload) => reload()).catch(() => undefined));

  const services = await createServices(config, builtins);
  const { log } = services;
  await checkExposure(services);
  // Before any engine writes there. Leftovers are no reason not to serve.
  await sweepPromptCache(config.home, services.store).catch(() => undefined);

  const stopping = Promise.withResolvers<void>();
  if (stop.aborted) stopping.resolve();
  stop.addEventListener("abort", () => stopping.resolve());
  const [instance, secret] = [randomUUID(), newSecret()];
  const listeners = new Listeners(config);
  const bridge = new Bridge(services, listeners);
  const preloader = new Preloader(services);
  const cluster = new ClusterRole(services);
  const reload = async (): Promise<ReloadReport> => {
    try {
      const report = applyConfig(await readConfig(), services, listeners);
      preloader.refresh();
      cluster.refresh();
      log.logger.info(`Reloaded the settings${config.tls ? " and the certificate" : ""}`);
      if (report.needs_restart.length > 0)
        log.logger.warn(`Restart the daemon for the change to: ${report.needs_restart.join(", ")}`);
      return report;
    } catch (error) {
      const refusal = new BerthError("invalid_request", `Nothing was reloaded. ${messageOf(error)}`);
      log.logger.error(refusal.message);
      throw refusal;
    }
  };
  const routes = daemonRoutes(services, {
    instance,
    bridge,
    cluster,
    reload,
    requestShutdown: stopping.resolve,
  });
  // From source, an import needs a free file, and one that has failed fails for good.
  if (hasFewFiles()) {
    await import("../store/bundle/index.ts");
    for (const route of routes) await route.load?.();
  }
  const certificate = takeCertificate(config);
  const address = await listeners.open(createApp(routes, services, secret), certificate);

  const close = async (): Promise<void> => {
    bridge.stopWaiting();
    preloader.stop();
    cluster.stop();
    const closed = listeners.close();
    await services.close();
    await Promise.race([closed, sleep(FLUSH_MS)]);
    // An answer is counted once its last byte has gone out.
    await services.usage.save();
  };

  try {
    log.subscribe(fileWriter(homePaths(config.home).log));
    if (logToStderr) log.subscribe((line) => process.stderr.write(line));
    // The daemon outlives a terminal that hangs up.
    process.stderr.on("error", () => undefined);
    await bridge.restore();
    const record = { pid: process.pid, instance, ...address, secret, certFile: config.tls?.certFile };
    await publishDaemon(config.home, { ...record, startedAt: Date.now() });
  } catch (error) {
    await close();
    throw unusableHome(config.home, error);
  }
  reportLockWaits(log.logger.warn);
  const survive = (error: unknown): void =>
    log.logger.error(error instanceof Error ? error.stack : String(error));
  process.on("unhandledRejection", survive).on("uncaughtException", survive);

  if (config.spareWorker) services.backends.keepSpare();
  log.logger.info(`Berth ${VERSION} is listening on ${address.url}`);
  warnOfDates(certificate, log.logger);
  started.resolve(reload);
  void preloader.run();
  cluster.refresh();

  await stopping.promise;
  log.logger.info("Shutting down once running answers have finished");
  await close();
  log.logger.info("Stopped");
}

async function checkExposure({ config, keys }: Services): Promise<void> {
  if (config.socket !== undefined || isLoopback(config.host) || config.allowKeyless) return;
  if ((await keys.list()).length > 0) return;
  throw new BerthError(
    "forbidden",
    `Listening on ${config.host} would let other machines in. Make a key first with "berth key create NAME", ` +
      "or pass --allow-keyless to let anyone who can reach it run models.",
  );
}
