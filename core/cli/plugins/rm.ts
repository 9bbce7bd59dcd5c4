import { removePlugin } from "../../backends/authoring/installed.ts";
import { defineCommand } from "../command.ts";
import { print } from "../output.ts";
import { retireModels } from "./daemon.ts";

export default defineCommand({
  usage: "PLUGIN...",
  details: "Removes its code and whatever it installed. Its models stay in the store.",
  examples: ["berth plugin rm parrot"],
  homeOnly: true,
  async run(context) {
    for (const name of context.args) {
      await removePlugin(context.config.home, name);
      await retireModels(context, name);
      print(`Removed the plugin ${name}`);
    }
  },
});
