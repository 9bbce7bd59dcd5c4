import { BerthError, messageOf } from "../../../spec/errors.ts";
import { parseReference, qualifyName, remoteName } from "../../../spec/reference.ts";
import { exactPath, getModel, storedName } from "../../client/models.ts";
import { defineCommand } from "../command.ts";
import { printJson } from "../output.ts";

export default defineCommand({
  usage: "MODEL",
  details:
    'For a stored model, "engine" says which backend would serve it, why, and with what window and placement.\n' +
    'With --remote, "fit" says whether it would run here: for each quantisation, if the name has no tag.',
  examples: ["berth inspect smollm2", "berth inspect --remote ai/qwen3"],
  flags: {
    openai: { type: "boolean", description: "Print the model's entry in the OpenAI list" },
    remote: { type: "boolean", short: "r", description: "Ask the registry, and download no weights" },
  },
  async run({ flags, args: [given = ""], connect }) {
    if (flags.openai && flags.remote)
      throw new BerthError("invalid_request", "--remote cannot be used with --openai.");
    const client = await connect();
    const name = flags.remote ? given : await storedName(client, given);
    if (flags.openai) return printJson(await client.json("GET", `/engines/v1${exactPath(name)}`));
    const model = await getModel(client, name, flags);
    if (flags.remote) {
      const all = String([undefined, "latest"].includes(parseReference(name).tag));
      const fit = await client
        .json("GET", `/engines/fit?${new URLSearchParams({ model: remoteName(name), all })}`)
        .catch((error) => [{ model: name, fits: null, summary: messageOf(error) }]);
      return printJson({ ...model, fit });
    }
    if (model.problem) return printJson(model);
    const engine = await client
      .json("GET", `/engines/profile?${new URLSearchParams({ model: qualifyName(name) })}`)
      .catch((error) => ({ problem: messageOf(error) }));
    printJson({ ...model, engine });
  },
});
