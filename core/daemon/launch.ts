import { spawn } from "node:child_process";
import { closeSync, mkdirSync, openSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { BerthError } from "../../spec/errors.ts";
import { homePaths } from "../config/home.ts";
import type { Config } from "../config/types.ts";
import { selfCommand } from "../runtime/self.ts";
import { withLock } from "../store/lock.ts";

const START_LIMIT_MS = 60_000;

/** Starts `berth serve` in the background, holding none of our pipes, and waits until `find` finds it. */
export function launchDaemon<T>(config: Config, find: () => Promise<T | undefined>): Promise<T> {
  const start = async (): Promise<T> => {
    const running = await find();
    if (running) return running;

    const errorsPath = join(dirname(homePaths(config.home).log), "stderr.log");
    const child = spawnDaemon(config, errorsPath);
    for (const deadline = Date.now() + START_LIMIT_MS; Date.now() < deadline; await sleep(10)) {
      // It listens a moment before it says whose it is, and may be refused as a stranger until then.
      const started = await find().catch(() => undefined);
      if (started) return started;
      if (child.exitCode !== null || child.signalCode !== null) {
        const cause = readFileSync(errorsPath, "utf8")
          .trim()
          .replace(/^Error: /, "");
        throw new BerthError(
          "internal",
          `The daemon did not start. ${cause || 'Run "berth serve" to see why.'}`,
        );
      }
    }
    child.kill();
    throw new BerthError(
      "internal",
      'The daemon did not answer within a minute. Run "berth serve" to see why.',
    );
  };
  // Compose runs several commands at once, each of which wants the daemon, and takes their stderr for output.
  return withLock(config.home, "daemon-start", start, { onWait: () => undefined });
}

function spawnDaemon(config: Config, errorsPath: string): ReturnType<typeof spawn> {
  mkdirSync(dirname(errorsPath), { recursive: true, mode: 0o700 });
  const errors = openSync(errorsPath, "w", 0o600);
  const [program, ...args] = selfCommand();
  const child = spawn(program, [...args, "serve", "--quiet"], {
    detached: true,
    stdio: ["ignore", "ignore", errors],
    env: {
      ...process.env,
      BERTH_HOME: config.home,
      BERTH_HOST: config.daemonUrl,
      // Docker's variable for its plugins would make the daemon read its arguments as one.
      DOCKER_CLI_PLUGIN_ORIGINAL_CLI_COMMAND: undefined,
    },
  });
  closeSync(errors);
  child.unref();
  return child;
}
