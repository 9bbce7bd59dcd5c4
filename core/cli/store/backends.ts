import type { Backend } from "../../../sdk/index.ts";
import { BackendRegistry } from "../../backends/registry.ts";
import type { Config } from "../../config/types.ts";
import { Log } from "../../log.ts";

/** This machine's backends, for a command that tells whether a model will run. No worker starts until one is asked. */
export function openBackends(
  config: Config,
  builtins: readonly Backend[],
): BackendRegistry & AsyncDisposable {
  const backends = new BackendRegistry(builtins, config, new Log(config.logLevel).logger);
  return Object.assign(backends, { [Symbol.asyncDispose]: () => backends.close() });
}
