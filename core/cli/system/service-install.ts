import { existsSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { BerthError, messageOf } from "../../../spec/errors.ts";
import { isEngineVariable } from "../../backends/worker/environment.ts";
import type { Client } from "../../client/client.ts";
import { homePaths } from "../../config/home.ts";
import { findDaemon } from "../../daemon/find.ts";
import { writeFileAtomic } from "../../runtime/files.ts";
import { defineCommand } from "../command.ts";
import shutdown from "../daemon/shutdown.ts";
import { notice, print } from "../output.ts";
import { lastingCommand } from "./lasting-command.ts";
import { type Account, createAccount, findAccount, gpuGroups, tryAs } from "./service-account.ts";
import {
  requireRoot,
  type ServiceSpec,
  serviceManager,
  systemServiceManager,
  tellManager,
} from "./service-manager.ts";

const START_LIMIT_MS = 30_000;

/** What the daemon itself reads, beside its engines' variables. Keys and tokens stay out of the file. */
const CARRIED =
  /^(BERTH_(?!API_KEY|HEAD$|KEY_PASSWORD)\w+|MODEL_RUNNER_(PORT|SOCK|REGISTRY_MIRRORS)|DMR_ORIGINS|(DEFAULT|INSECURE)_REGISTRY|HF_ENDPOINT|DOCKER_CONFIG|SSL_CERT_(FILE|DIR)|NODE_EXTRA_CA_CERTS|(HTTPS?|NO)_PROXY|(https?|no)_proxy)$/;

/** Nothing else makes an NVIDIA card's device files on a machine with no screen, and a confined worker may not. */
const NVIDIA_SETUP = [
  ["/usr/bin/nvidia-smi", "-L"],
  ["/usr/bin/nvidia-modprobe", "-u", "-c", "0"],
] as const;

export default defineCommand({
  details:
    "Writes a launchd agent on macOS, and a systemd user unit on Linux. The service keeps this shell's PATH,\n" +
    "library path, GPU, proxy and BERTH_ variables; install it again to change them.",
  examples: ["berth service install", "sudo berth service install --system"],
  flags: {
    system: { type: "boolean", description: "Start at boot, as an unprivileged user that may use the GPU" },
    user: {
      type: "string",
      valueHint: "NAME",
      description: 'With --system, that user (default: a new one called "berth"; on a Mac, you)',
    },
    "dry-run": { type: "boolean", description: "Print the file, and change nothing" },
  },
  homeOnly: true,
  async run({ flags, ...context }) {
    if (flags.user !== undefined && !flags.system)
      throw new BerthError("invalid_request", "--user needs --system.");
    const account = flags.system ? await findAccount(flags.user) : undefined;
    const home = account && !process.env.BERTH_HOME ? join(account.home, ".berth") : context.config.home;
    const manager = account ? systemServiceManager() : serviceManager();
    const spec = await specOf(home, account);
    if (flags["dry-run"]) return print(manager.render(spec).trimEnd());

    if (account) {
      requireRoot();
      if (!account.exists) await createAccount(account);
      await tryAs(account, lastingCommand(), home);
    } else await mkdir(dirname(spec.errorLog), { recursive: true, mode: 0o700 });
    // It fails if the service is not running, which is as good.
    if (existsSync(manager.path)) await tellManager(manager.stop).catch(() => undefined);
    await writeFileAtomic(manager.path, manager.render(spec), 0o600);
    notice(`Wrote ${manager.path}.`);
    const find = (): Promise<Client | undefined> => findDaemon({ ...context.config, home });
    try {
      for (const line of manager.start.slice(0, -1)) await tellManager(line);
      // A daemon that a command started holds the port.
      if ((await find())?.kind === "daemon") await shutdown.run({ ...context, flags: {}, findDaemon: find });
      for (const line of manager.start.slice(-1)) await tellManager(line);
    } catch (error) {
      const advice = account
        ? 'Run "berth serve" under another manager'
        : 'Run this in a login session, or run "berth serve" yourself';
      throw new BerthError("internal", `${messageOf(error)} ${advice}.`);
    }
    const berth = account ? `sudo -u ${account.name} BERTH_HOME=${home} berth` : "berth";
    const address = await addressOnceUp(find, berth);
    notice(`Berth is running at ${address}, and starts ${account ? "at boot" : "when you log in"}.`);
    if (account)
      notice(
        `Make its keys with "${berth} key create NAME". Other users reach it with BERTH_HOST=${address}.`,
      );
    if (manager.advice) notice(manager.advice);
  },
});

async function specOf(home: string, account: Account | undefined): Promise<ServiceSpec> {
  const carried = Object.entries(process.env).flatMap(([name, value]) =>
    value && (CARRIED.test(name) || isEngineVariable(name)) ? [[name, value]] : [],
  );
  return {
    command: [...lastingCommand(), "serve", "--quiet"],
    env: { ...Object.fromEntries(carried.sort()), BERTH_HOME: home },
    errorLog: join(dirname(homePaths(home).log), "stderr.log"),
    runAs: account && { user: account.name, groups: await gpuGroups() },
    prepare: account && NVIDIA_SETUP.filter(([program]) => existsSync(program)),
  };
}

async function addressOnceUp(find: () => Promise<Client | undefined>, berth: string): Promise<string> {
  for (const deadline = Date.now() + START_LIMIT_MS; Date.now() < deadline; await sleep(50)) {
    const client = await find().catch(() => undefined);
    if (client?.kind === "daemon") return client.address;
  }
  throw new BerthError(
    "internal",
    `The service is installed, but does not answer. Run "${berth} serve" to see why.`,
  );
}
