import { existsSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { BerthError, messageOf } from "../../../spec/errors.ts";
import { isEngineVariable } from "../../backends/worker/environment.ts";
import { homePaths } from "../../config/home.ts";
import type { Config } from "../../config/types.ts";
import { writeFileAtomic } from "../../runtime/files.ts";
import { type CommandContext, defineCommand } from "../command.ts";
import shutdown from "../daemon/shutdown.ts";
import { notice, print } from "../output.ts";
import { lastingCommand } from "./lasting-command.ts";
import { type ServiceSpec, serviceManager, tellManager } from "./service-manager.ts";

const START_LIMIT_MS = 30_000;

/** What the daemon itself reads, beside its engines' variables. Keys and tokens stay out of the file. */
const CARRIED =
  /^(BERTH_(?!API_KEY)\w+|MODEL_RUNNER_(PORT|SOCK|REGISTRY_MIRRORS)|DMR_ORIGINS|(DEFAULT|INSECURE)_REGISTRY|HF_ENDPOINT|DOCKER_CONFIG|SSL_CERT_(FILE|DIR)|NODE_EXTRA_CA_CERTS|(HTTPS?|NO)_PROXY|(https?|no)_proxy)$/;

export default defineCommand({
  details:
    "Writes a launchd agent on macOS, and a systemd user unit on Linux. The service keeps this shell's PATH,\n" +
    "library path, GPU, proxy and BERTH_ variables; install it again to change them.",
  flags: { "dry-run": { type: "boolean", description: "Print the file, and change nothing" } },
  homeOnly: true,
  async run(context) {
    const manager = serviceManager();
    const spec = specOf(context.config);
    if (context.flags["dry-run"]) return print(manager.render(spec).trimEnd());

    // It fails if the service is not running, which is as good.
    if (existsSync(manager.path)) await tellManager(manager.stop).catch(() => undefined);
    await mkdir(dirname(spec.errorLog), { recursive: true, mode: 0o700 });
    await writeFileAtomic(manager.path, manager.render(spec), 0o600);
    notice(`Wrote ${manager.path}.`);
    try {
      for (const line of manager.start.slice(0, -1)) await tellManager(line);
      // A daemon that a command started holds the port.
      if ((await context.findDaemon())?.kind === "daemon") await shutdown.run(context);
      for (const line of manager.start.slice(-1)) await tellManager(line);
    } catch (error) {
      throw new BerthError(
        "internal",
        `${messageOf(error)} Run this in a login session, or run "berth serve" yourself.`,
      );
    }
    notice(`Berth is running at ${await addressOnceUp(context)}, and starts when you log in.`);
    if (manager.advice) notice(manager.advice);
  },
});

function specOf({ home }: Config): ServiceSpec {
  const carried = Object.entries(process.env).flatMap(([name, value]) =>
    value && (CARRIED.test(name) || isEngineVariable(name)) ? [[name, value]] : [],
  );
  return {
    command: [...lastingCommand(), "serve", "--quiet"],
    env: { ...Object.fromEntries(carried.sort()), BERTH_HOME: home },
    errorLog: join(dirname(homePaths(home).log), "stderr.log"),
  };
}

async function addressOnceUp({ findDaemon }: Pick<CommandContext, "findDaemon">): Promise<string> {
  for (const deadline = Date.now() + START_LIMIT_MS; Date.now() < deadline; await sleep(50)) {
    const client = await findDaemon();
    if (client) return client.address;
  }
  throw new BerthError(
    "internal",
    'The service is installed, but does not answer. Run "berth serve" to see why.',
  );
}
