import { replaceLogin } from "../../distribution/credentials/saved.ts";
import { defineCommand } from "../command.ts";
import { print } from "../output.ts";
import { parseRegistry } from "./flags.ts";

export default defineCommand({
  usage: "[REGISTRY]",
  details: 'Forgets what "berth login" saved. A login made with "docker login" stays until "docker logout".',
  homeOnly: true,
  async run({ args, config }) {
    const registry = parseRegistry(args[0]);
    const existed = await replaceLogin(config.home, registry, undefined);
    print(existed ? `Logged out of ${registry}` : `Berth has no saved login for ${registry}`);
  },
});
