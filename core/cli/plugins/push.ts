import type { Platform } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { labelOf } from "../../backends/authoring/archive.ts";
import { namesRegistry, pushPlugin } from "../../backends/authoring/artifact.ts";
import { kindOf, readArchive } from "../../backends/authoring/local.ts";
import { type PluginVariant, packVariants } from "../../backends/authoring/variants.ts";
import type { Config } from "../../config/types.ts";
import { defineCommand } from "../command.ts";
import { notice, print } from "../output.ts";
import { PLATFORM_FLAG, platformsIn } from "./platforms.ts";

async function variantsAt(config: Config, path: string, wanted: Platform[]): Promise<PluginVariant[]> {
  if ((await kindOf(path)) !== "archive")
    return Array.fromAsync(packVariants(config, path, { wanted, notice }));
  const { archive, files } = await readArchive(path);
  const label = labelOf(files);
  if (!label)
    throw new BerthError("invalid_request", `${path} was not made by "berth plugin pack". Push its folder.`);
  return [{ ...label, archive }];
}

export default defineCommand({
  usage: "DIR|ARCHIVE... REFERENCE",
  details:
    'Pushes what "berth plugin pack" makes of a folder, or archives that it made for several platforms, under one name. It uses the logins of "berth login".',
  examples: [
    "berth plugin push ./parrot registry.example.com/team/parrot:v1",
    "berth plugin push parrot-linux-x64.plugin.tgz parrot-darwin-arm64.plugin.tgz registry.example.com/team/parrot:v1",
  ],
  flags: { platform: PLATFORM_FLAG },
  async run({ args, flags, config, interrupt }) {
    const reference = args.at(-1) ?? "";
    if (!namesRegistry(reference)) {
      throw new BerthError(
        "invalid_request",
        `Give the registry too, as in registry.example.com/team/${reference}.`,
      );
    }
    const variants: PluginVariant[] = [];
    for (const path of args.slice(0, -1))
      variants.push(...(await variantsAt(config, path, platformsIn(flags.platform))));
    const digest = await pushPlugin(config, reference, variants, interrupt());
    const platforms = variants.map(({ platform = "every platform" }) => platform).join(", ");
    print(`Pushed the plugin ${variants[0]?.name}, for ${platforms}. Add exactly this version with:`);
    print(`  berth plugin add ${reference.replace(/:[^:/]+$/, "")}@${digest}`);
  },
});
