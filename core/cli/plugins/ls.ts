import type { Needs } from "../../../sdk/index.ts";
import { originOf } from "../../backends/added.ts";
import { BackendRegistry } from "../../backends/registry.ts";
import { describeNeeds } from "../../backends/sandbox/wording.ts";
import { Log } from "../../log.ts";
import { defineCommand } from "../command.ts";
import { printJson, printTable } from "../output.ts";

export default defineCommand({
  details: '"berth backend ls" shows the built-in backends too.',
  examples: ["berth plugin ls"],
  flags: { json: { type: "boolean", description: "Print JSON" } },
  homeOnly: true,
  async run({ flags, config, builtins }) {
    const registry = new BackendRegistry(builtins, config, new Log("error").logger);
    const { usable, broken } = await registry.list().finally(() => registry.close());
    const found: {
      name: string;
      formats?: string[];
      description?: string;
      problem?: string;
      needs?: Needs;
    }[] = [
      ...usable
        .filter(({ entry }) => entry !== undefined)
        .map(({ name, description, formats, needs }) => ({
          name,
          needs,
          description,
          formats: formats.map((format) => format.name),
        })),
      ...broken,
    ];
    const plugins = await Promise.all(
      found.map(async (plugin) => ({ ...plugin, ...(await originOf(config.home, plugin.name)) })),
    );
    if (flags.json) return printJson(plugins);
    printTable(
      ["NAME", "FORMATS", "NEEDS", "SOURCE", "DESCRIPTION"],
      plugins.map(({ name, formats = [], source = "", description, problem, needs }) => [
        name,
        formats.join(", "),
        needs ? describeNeeds(needs).join("; ") || "nothing" : problem ? "" : "everything (unconfined)",
        source,
        description ?? `Broken: ${problem}`,
      ]),
    );
  },
});
