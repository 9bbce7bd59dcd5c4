import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { messageOf } from "../../../spec/errors.ts";
import { defineCommand } from "../command.ts";
import { notice } from "../output.ts";
import { serviceManager, tellManager } from "./service-manager.ts";

export default defineCommand({
  details: "Models and settings stay.",
  homeOnly: true,
  async run() {
    const { path, stop } = serviceManager();
    if (!existsSync(path)) return notice("The service is not installed.");
    await tellManager(stop).catch((error: unknown) => notice(messageOf(error)));
    await rm(path);
    notice(`Removed ${path}.`);
  },
});
