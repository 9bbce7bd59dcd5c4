import { resolve } from "node:path";
import { BerthError } from "../../../spec/errors.ts";
import type { Origin } from "../../backends/added.ts";
import { namesRegistry, pullPlugin } from "../../backends/authoring/artifact.ts";
import type { PluginFiles } from "../../backends/authoring/files.ts";
import { addPlugin } from "../../backends/authoring/installed.ts";
import { kindOf, readLocalPlugin } from "../../backends/authoring/local.ts";
import { missingDependencies } from "../../backends/authoring/trial.ts";
import { Sandbox } from "../../backends/sandbox/sandbox.ts";
import { describeNeeds } from "../../backends/sandbox/wording.ts";
import type { BackendDeclaration } from "../../backends/types.ts";
import type { Config } from "../../config/types.ts";
import { defineCommand } from "../command.ts";
import { notice, noticeWarning, print } from "../output.ts";
import { retireModels } from "./daemon.ts";

async function fetchPlugin(
  config: Config,
  source: string,
  signal: AbortSignal,
): Promise<Origin & { files: PluginFiles }> {
  if (await kindOf(source)) return { source: resolve(source), files: await readLocalPlugin(source) };
  if (namesRegistry(source)) return { source, ...(await pullPlugin(config, source, signal)) };
  throw new BerthError(
    "not_found",
    `There is no folder or file ${source}. To add a plugin from a registry, give its whole name, such as registry.example.com/team/plugin:v1.`,
  );
}

function rightsOf(config: Config, declaration: BackendDeclaration): string {
  const { needs } = declaration;
  const { state, detail } = new Sandbox(config).protection(declaration);
  const where =
    state === "unconfined" ? `unconfined, with all your rights: ${detail}` : `in the sandbox (${detail})`;
  if (!needs) return `It runs ${where}.`;
  const asked = describeNeeds(needs).map((need) => `\n  ${need}`);
  return `It runs ${where}. Beyond its model and its own folders, it needs${asked.join("") || " nothing more."}`;
}

export default defineCommand({
  usage: "DIR|ARCHIVE|REFERENCE",
  details:
    "It shows what the plugin needs. A plugin is code, and may run with all your rights: add only one that you trust, and pin it with @sha256:….",
  examples: ["berth plugin add ./parrot", "berth plugin add registry.example.com/team/parrot:v1"],
  homeOnly: true,
  async run(context) {
    const {
      args: [source = ""],
      config,
      builtins,
    } = context;
    const { files, ...origin } = await fetchPlugin(config, source, context.interrupt());
    const builtinNames = builtins.map(({ name }) => name);
    const { declaration, replaced } = await addPlugin(config, files, origin, builtinNames);
    const { name, formats, installable } = declaration;
    await retireModels(context, name);
    print(
      `${replaced ? "Replaced" : "Added"} the plugin ${name}, which reads ${formats.map((format) => format.name).join(", ")}`,
    );
    if (origin.digest) print(`Digest: ${origin.digest}`);
    print(rightsOf(config, declaration));
    const missing = missingDependencies(files);
    if (missing) noticeWarning(missing);
    if (installable) notice(`Install its engine with "berth backend install ${name}".`);
  },
});
