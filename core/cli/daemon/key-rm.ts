import { messageOf } from "../../../spec/errors.ts";
import { homePaths } from "../../config/home.ts";
import { removeScopePrompts } from "../../scheduler/prompt-cache.ts";
import { Keys } from "../../store/api-keys.ts";
import { type CommandContext, defineCommand } from "../command.ts";
import { notice, print } from "../output.ts";

export default defineCommand({
  usage: "NAME...",
  details: "The prompts that were cached for the key go too.",
  homeOnly: true,
  async run({ args, config, findDaemon }) {
    const keys = new Keys(config.home);
    for (const name of args) {
      const hash = await keys.remove(name);
      print(`Revoked: ${name}`);
      await removeScopePrompts(homePaths(config.home).promptCache, hash);
      await clearLoadedPrompts(findDaemon, hash);
    }
    if ((await keys.list()).length === 0)
      notice("No key is left, so programs on this machine no longer need one.");
  },
});

/** A daemon that cannot be reached, or is of an older release, must not keep the next key from being revoked. */
async function clearLoadedPrompts(findDaemon: CommandContext["findDaemon"], hash: string): Promise<void> {
  try {
    const daemon = await findDaemon();
    if (daemon?.kind === "daemon") await daemon.send("DELETE", `/engines/cache/keys/${hash}`);
  } catch (error) {
    notice(`Loaded models may still hold its prompts; run "berth cache clear". ${messageOf(error)}`);
  }
}
