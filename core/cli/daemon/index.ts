import type { CommandTable } from "../command.ts";

export const daemonCommands: CommandTable = {
  serve: { summary: "Run the daemon in the foreground", load: () => import("./serve.ts") },
  shutdown: { summary: "Stop the daemon", load: () => import("./shutdown.ts") },
  reload: {
    summary: "Have the daemon read its settings and certificate again",
    load: () => import("./reload.ts"),
  },
  ui: { summary: "Open the web console", load: () => import("./ui.ts") },
  logs: { summary: "Print the daemon's log", load: () => import("./logs.ts") },
  requests: { summary: "Print the latest requests and answers", load: () => import("./requests.ts") },
  usage: { summary: "Count requests and tokens by day, key and model", load: () => import("./usage.ts") },
  key: {
    summary: "Manage API keys",
    subcommands: {
      create: { summary: "Make a key and print it", load: () => import("./key-create.ts") },
      ls: { summary: "List the keys", aliases: ["list"], load: () => import("./key-ls.ts") },
      rm: { summary: "Revoke keys", load: () => import("./key-rm.ts") },
    },
  },
  version: {
    summary: "Print the versions of this command and of the daemon",
    load: () => import("./version.ts"),
  },
};
