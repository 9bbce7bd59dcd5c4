import { stat } from "node:fs/promises";
import { BerthError } from "../../../spec/errors.ts";
import type { Obstacle } from "../../../spec/gguf/obstacles.ts";
import type { Breach } from "../../../spec/validate.ts";
import { obstacleOfFile, obstacleOfStored } from "../../packaging/obstacles.ts";
import { validateFile, validateStored } from "../../packaging/validate.ts";
import { type CommandContext, defineCommand } from "../command.ts";
import { notice, print, printJson } from "../output.ts";
import { openBackends } from "./backends.ts";
import { openScratchStore, openWorkbench } from "./workbench.ts";

export default defineCommand({
  usage: "NAME|FILE",
  details:
    "Lists every breach with its path, and exits 1 if there is one. A stored model's blobs are hashed too. " +
    "FILE is a manifest, a config, a model archive, or a GGUF, safetensors or DDUF file.",
  examples: ["berth validate smollm2", "berth validate ./manifest.json"],
  flags: { json: { type: "boolean", description: "Print the breaches as JSON" } },
  async run({ flags, args: [subject = ""], config, connect, builtins }) {
    const { breaches, obstacle } = await examine(subject, { config, connect, builtins });
    if (breaches.length > 0) process.exitCode = 1;
    if (obstacle) notice(obstacle.message);
    if (flags.json) return printJson(breaches);
    if (breaches.length === 0)
      return print(`${subject} is ${obstacle?.certain ? "well-formed, but will not run here" : "valid"}.`);
    for (const { path, message } of breaches) print(`${path}: ${message}`);
    notice(`${subject} has ${breaches.length} ${breaches.length === 1 ? "problem" : "problems"}.`);
  },
});

async function examine(
  subject: string,
  { config, connect, builtins }: Pick<CommandContext, "config" | "connect" | "builtins">,
): Promise<{ breaches: Breach[]; obstacle?: Obstacle }> {
  await using backends = openBackends(config, builtins);
  if ((await stat(subject).catch(() => undefined))?.isFile()) {
    await using scratch = await openScratchStore(config.home);
    return {
      breaches: await validateFile(scratch.store, subject),
      obstacle: await obstacleOfFile(backends, subject),
    };
  }
  if (/^[./]/.test(subject)) throw new BerthError("not_found", `There is no file at ${subject}.`);
  await using workbench = await openWorkbench(await connect(), config.home);
  const { store } = workbench;
  const model = await workbench.fetch(subject);
  return {
    breaches: await validateStored(store, model.id),
    obstacle: await obstacleOfStored(backends, store, model),
  };
}
