import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { messageOf } from "../../../spec/errors.ts";
import { defineCommand } from "../command.ts";
import { notice } from "../output.ts";
import { requireRoot, serviceManager, systemServiceManager, tellManager } from "./service-manager.ts";

export default defineCommand({
  details: "Models and settings stay, and so does a system service's user.",
  flags: { system: { type: "boolean", description: "Remove the service that starts at boot" } },
  homeOnly: true,
  async run({ flags }) {
    const { path, stop } = flags.system ? systemServiceManager() : serviceManager();
    if (!existsSync(path)) {
      const hint = existsSync(systemServiceManager().path)
        ? " One that starts at boot is; add --system."
        : "";
      return notice(`The service is not installed.${hint}`);
    }
    if (flags.system) requireRoot();
    await tellManager(stop).catch((error: unknown) => notice(messageOf(error)));
    await rm(path);
    notice(`Removed ${path}.`);
  },
});
