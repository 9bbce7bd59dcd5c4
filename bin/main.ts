import { LAUNCHER_ARGUMENT, WORKER_ARGUMENT } from "../core/backends/worker/protocol.ts";
import type { NativePackages } from "../plugins/shared/native/packages.ts";

/** One program is the command line, the daemon and every worker. */
export async function main(packages: NativePackages): Promise<void> {
  const args = process.argv.slice(2);
  if (args[0] === LAUNCHER_ARGUMENT && args[1] !== undefined) {
    return (await import("../core/backends/sandbox/linux/launcher.ts")).runLauncher(args[1]);
  }
  // Only now, since a launcher's start is part of every worker's.
  const builtins = (await import("./builtins.ts")).builtinBackends(packages);
  if (args[0] === WORKER_ARGUMENT && args[1] !== undefined) {
    return (await import("../core/backends/worker/host.ts")).runWorker(args[1], builtins);
  }
  await (await import("../core/cli/entry.ts")).runProgram(process.argv0, args, builtins);
}
