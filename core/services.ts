import type { Backend } from "../sdk/index.ts";
import { ConvertedModels } from "./backends/conversion/converted-models.ts";
import { BackendRegistry } from "./backends/registry.ts";
import type { Config } from "./config/types.ts";
import { Log } from "./log.ts";
import { RequestLog } from "./observe/request-log.ts";
import { UsageLedger } from "./observe/usage-ledger.ts";
import { Planner } from "./scheduler/planner.ts";
import { Scheduler } from "./scheduler/scheduler.ts";
import { Aliases } from "./scheduler/settings/aliases.ts";
import { SettingsStore } from "./scheduler/settings/model-settings.ts";
import { Keys } from "./store/api-keys.ts";
import { openStore } from "./store/index.ts";
import type { Store } from "./store/types.ts";

/** What routes work with. */
export interface Services {
  config: Config;
  store: Store;
  backends: BackendRegistry;
  planner: Planner;
  scheduler: Scheduler;
  settings: SettingsStore;
  aliases: Aliases;
  keys: Keys;
  log: Log;
  requests: RequestLog;
  usage: UsageLedger;
  /** Lets running answers finish, and then ends every worker. */
  close(): Promise<void>;
}

/** Starts no process and no timer until a request needs one. */
export async function createServices(config: Config, builtins: readonly Backend[]): Promise<Services> {
  const log = new Log(config.logLevel);
  const store = await openStore(config.home);
  const backends = new BackendRegistry(builtins, config, log.logger);
  const settings = new SettingsStore(config.home);
  const aliases = new Aliases(config);
  const converted = new ConvertedModels(store, backends, log.logger);
  const planner = new Planner(config, store, backends, converted, settings, aliases, () => [
    ...scheduler.runners,
  ]);
  const scheduler: Scheduler = new Scheduler({
    get maxQueue() {
      return config.maxQueue;
    },
    logger: log.logger,
    takeWorker: (plan, failedTrial) => backends.workers.take(plan.backend, plan.context, failedTrial),
    onQuiet: () => backends.restoreSpare(),
  });
  const requests = new RequestLog(config.recordBodies);
  const usage = new UsageLedger(config.home, log.logger);
  requests.subscribe((record) => usage.count(record));
  return {
    ...{ config, store, backends, planner, scheduler, settings, aliases, log, requests, usage },
    keys: new Keys(config.home),
    async close() {
      await scheduler.close();
      await backends.close();
    },
  };
}
