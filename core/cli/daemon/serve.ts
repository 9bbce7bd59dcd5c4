import { resolve } from "node:path";
import { BerthError } from "../../../spec/errors.ts";
import { loadConfig } from "../../config/load.ts";
import type { Config } from "../../config/types.ts";
import { runDaemon } from "../../daemon/daemon.ts";
import { defineCommand } from "../command.ts";
import { warnOfUnknownBackends } from "../running/config-warnings.ts";

export default defineCommand({
  details:
    "Runs in the foreground. Ctrl-C or SIGTERM lets running answers finish; a second one stops at once.\n" +
    "SIGHUP reads the settings and the certificate again.\n" +
    "Commands that need the daemon start it in the background by themselves.",
  examples: ["berth serve --port 8080", "berth key create laptop && berth serve --host 0.0.0.0"],
  flags: {
    port: { type: "integer", description: "Port to listen on (default 12434; 0 picks a free one)" },
    host: { type: "string", valueHint: "ADDRESS", description: "Address to listen on (default 127.0.0.1)" },
    socket: { type: "string", valueHint: "PATH", description: "Listen on a Unix socket instead" },
    "allow-keyless": {
      type: "boolean",
      description: "Let anyone who can reach the daemon run models without a key",
    },
    quiet: { type: "boolean", short: "q", description: "Write the log only to its file" },
  },
  async run({ flags, config, builtins, interrupt }) {
    const wantsTcp = flags.port !== undefined || flags.host !== undefined;
    if (wantsTcp && flags.socket !== undefined) {
      throw new BerthError("invalid_request", "Give either --socket, or --host and --port.");
    }
    if (flags.port !== undefined && (flags.port < 0 || flags.port > 65_535))
      throw new BerthError("invalid_request", `--port takes 0 to 65535, not ${flags.port}.`);
    const withFlags = (read: Config): Config => ({
      ...read,
      host: flags.host ?? read.host,
      port: flags.port ?? read.port,
      socket: flags.socket ? resolve(flags.socket) : wantsTcp ? undefined : read.socket,
      allowKeyless: flags["allow-keyless"] ?? read.allowKeyless,
    });
    await warnOfUnknownBackends(config, builtins);
    await runDaemon(withFlags(config), builtins, {
      stop: interrupt(),
      logToStderr: !flags.quiet,
      readConfig: async () => withFlags(await loadConfig(process.env)),
    });
    // Connections that are still open, such as a follower of the log, would keep the process alive.
    process.exit(0);
  },
});
