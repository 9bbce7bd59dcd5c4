import type { CommandTable } from "../command.ts";

export const systemCommands: CommandTable = {
  status: {
    summary: "Say whether the daemon runs, and with which backends",
    load: () => import("./status.ts"),
  },
  doctor: {
    summary: "Check this machine, and say how to fix each problem",
    load: () => import("./doctor.ts"),
  },
  service: {
    summary: "Run the daemon from login or boot on, with launchd or systemd",
    subcommands: {
      install: { summary: "Write and start the service", load: () => import("./service-install.ts") },
      uninstall: { summary: "Stop and remove the service", load: () => import("./service-uninstall.ts") },
    },
  },
};

export const shellCommands: CommandTable = {
  completion: {
    summary: "Print tab completion for bash, zsh or fish",
    load: () => import("./completion.ts"),
  },
};
