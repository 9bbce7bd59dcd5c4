import { displayName, shortId } from "../../../spec/reference.ts";
import { relay } from "../../distribution/relay.ts";
import { defineCommand } from "../command.ts";
import { notice, print } from "../output.ts";
import { openScratchStore } from "../store/workbench.ts";
import { parseRate, transferFlags } from "./flags.ts";
import { progressView } from "./progress.ts";
import { openSigningKey } from "./signing.ts";

export default defineCommand({
  usage: "SOURCE DESTINATION",
  details:
    "The weights pass through this machine's memory, and no store keeps them. The model's signatures go with it.\n" +
    'To give a stored model another name, use "berth tag".',
  examples: [
    "berth copy hf.co/unsloth/Qwen3-0.6B-GGUF:Q8_0 registry.example.com/team/qwen3:v1 --sign --key team.key",
  ],
  flags: {
    ...transferFlags,
    sign: { type: "boolean", description: "Sign the copy, with --key" },
    key: { type: "string", valueHint: "FILE", description: "The private key to sign with" },
  },
  async run({ args: [from = "", to = ""], flags, config, interrupt }) {
    const limitRate = parseRate(flags["limit-rate"]);
    const signWith = (flags.sign ?? flags.key !== undefined) ? await openSigningKey(flags.key) : undefined;
    if (config.daemonUrl)
      notice(`A copy uses no daemon, so it runs here, with the logins of ${config.home}.`);
    await using workbench = await openScratchStore(config.home);
    await using hold = await workbench.store.hold();
    const options = { scratch: { store: workbench.store, hold }, signWith, limitRate, signal: interrupt() };
    let id = "";
    {
      using view = progressView("push", flags.quiet ? () => undefined : process.stdout);
      for await (const event of relay(config, { from, to }, options)) {
        if (event.type === "warning") view.warn(event.message);
        else if (event.type === "progress") view.update({ ...event, id: event.digest });
        else id = event.model.id;
      }
    }
    print(`Copied ${displayName(from)} to ${displayName(to)} (${shortId(id)})${signWith ? ", signed" : ""}`);
  },
});
