import { BerthError, messageOf } from "../../../spec/errors.ts";
import {
  canonicalName,
  DOCKER_HUB,
  displayName,
  OLLAMA_REGISTRY,
  parseReference,
} from "../../../spec/reference.ts";
import { type ForeignModel, findForeignModels, importModel } from "../../packaging/import.ts";
import { obstacleOfStored } from "../../packaging/obstacles.ts";
import { defineCommand } from "../command.ts";
import { notice, print } from "../output.ts";
import { openBackends } from "./backends.ts";
import { metered } from "./meter.ts";
import { openWorkbench } from "./workbench.ts";

export default defineCommand({
  usage: "docker|ollama|llmman [MODEL...]",
  details:
    "Verifies the other runner's files and links to them. It downloads nothing and leaves that store as it is.",
  examples: ["berth import docker", "berth import ollama llama3.2:1b"],
  flags: {
    path: {
      type: "string",
      valueHint: "DIR",
      description: "The other store's folder, if it is not the usual one",
    },
    copy: { type: "boolean", description: "Copy the files instead of linking to them" },
  },
  async run({ flags, args: [runner = "", ...wanted], config, connect, interrupt, builtins }) {
    const found = await findForeignModels(runner, flags.path);
    const chosen = wanted.length === 0 ? found : wanted.map((name) => pick(found, runner, name));
    if (chosen.length === 0) return notice("That store has no models.");
    await using workbench = await openWorkbench(await connect(), config.home);
    await using backends = openBackends(config, builtins);
    const signal = interrupt();
    for (const foreign of chosen) {
      const label =
        foreign.tags.map(displayName).join(", ") || displayName(foreign.id ?? foreign.manifestPath);
      try {
        const { model, borrowed } = await metered(`Verifying ${label}`, [], (onBytes) =>
          importModel(workbench.store, foreign, { copy: flags.copy, signal, onBytes }),
        );
        await workbench.deliver(model);
        print(`Imported ${label}`);
        const obstacle = await obstacleOfStored(backends, workbench.store, model);
        if (obstacle) notice(`  ${obstacle.message}`);
        if (borrowed)
          notice("  Hard links were refused, so it lasts only while that store keeps it. See --copy.");
      } catch (error) {
        signal.throwIfAborted();
        notice(`Skipped ${label}: ${messageOf(error)}`);
        process.exitCode = 1;
      }
    }
  },
});

/** A name may be spelled as the other runner spells it. */
function pick(models: readonly ForeignModel[], runner: string, name: string): ForeignModel {
  const tag = canonicalName(parseReference(name, runner === "ollama" ? OLLAMA_REGISTRY : DOCKER_HUB));
  const model = models.find(({ tags }) => tags.includes(tag));
  if (model) return { ...model, tags: [tag] };
  const known = models.flatMap(({ tags }) => tags.map(displayName)).join(", ") || "none";
  throw new BerthError("model_not_found", `That store has no model ${name}. It has: ${known}.`);
}
