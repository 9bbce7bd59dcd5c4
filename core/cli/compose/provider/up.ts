import { BerthError } from "../../../../spec/errors.ts";
import { qualifyName } from "../../../../spec/reference.ts";
import type { ConfigureBody } from "../../../api/runner/configure-body.ts";
import { configureModel } from "../../../client/models.ts";
import { apiUrl, KEY_WARNING, openEndpoint } from "../../../compose/endpoint.ts";
import { send } from "../../../compose/provider/messages.ts";
import { recordUse } from "../../../compose/provider/projects.ts";
import { release } from "../../../compose/provider/release.ts";
import { checkForUnknownOptions } from "../../../compose/provider/unknown-options.ts";
import { tellUser } from "../../../compose/terminal.ts";
import { splitWords } from "../../../scheduler/settings/runtime-flags.ts";
import { type CommandContext, defineCommand } from "../../command.ts";
import { pullIfMissing } from "../missing.ts";
import { OPTIONS, PROJECT_FLAG } from "./options.ts";

type Options = CommandContext<typeof OPTIONS>["flags"];

export default defineCommand({
  usage: "SERVICE",
  details:
    'Runs on "docker compose up" for a service with "provider: {type: berth}". Each flag is a key of its\n' +
    '"options". Services that depend on it get SERVICE_URL and SERVICE_MODEL.',
  flags: { ...PROJECT_FLAG, ...OPTIONS },
  async run({ args: [service = ""], flags, config, startDaemon }) {
    await checkForUnknownOptions(Object.keys(OPTIONS));
    if (flags.model.length === 0 || flags.model.includes("")) {
      throw new BerthError(
        "invalid_request",
        `The service "${service}" names no model. Set "options.model".`,
      );
    }
    const models = flags.model.map(qualifyName);
    const settings = settingsOf(flags);
    const client = await startDaemon();
    // Before the pull, so that a fault of the network does not show only after a long download.
    const endpoint = await openEndpoint(client, flags.url);

    const draft = flags["speculative-draft-model"];
    for (const name of [...flags.model, ...(draft ? [draft] : [])]) {
      const output = (line: string): void => send("info", `${name}: ${line}`);
      await pullIfMissing(client, name, {
        output,
        runnableOnly: true,
        onPull: () => send("info", `Pulling ${name}`),
      });
    }
    for (const model of models) {
      for (const note of await configureModel(client, { model, ...settings }, "preload=false"))
        send("info", `${model}: ${note}`);
    }
    await release(
      client,
      await recordUse(config.home, { project: flags["project-name"] ?? "", service, models }),
    );
    for (const name of flags.warm === false ? [] : flags.model) {
      send("info", `Loading ${name}`);
      const json = { model: qualifyName(name), messages: [] };
      await client.send("POST", "/engines/v1/chat/completions", {
        json,
        headers: { "x-preload-only": "true" },
      });
    }

    send("setenv", `MODEL=${flags.model.join(",")}`);
    send("setenv", `URL=${apiUrl(endpoint, "/engines/v1/")}`);
    if (!endpoint.needsKey) return;
    send("info", KEY_WARNING);
    tellUser(KEY_WARNING);
  },
});

/** Sets every setting that has an option, so that one taken out of the file stops applying. */
function settingsOf(options: Options): Omit<ConfigureBody, "model"> {
  const draft = options["speculative-draft-model"];
  return {
    "context-size": options["context-size"],
    // One string is a command line. In a list, a value is a word as it stands.
    "runtime-flags": options["runtime-flags"]
      .filter((item) => item !== "")
      .flatMap((item) => (item.trimStart().startsWith("-") ? splitWords(item) : [item])),
    keep_alive: options["keep-alive"],
    slots: options.slots ?? 0,
    preset: options.preset ?? "",
    backend: options.backend ?? "",
    speculative: {
      draft_model: draft && qualifyName(draft),
      num_tokens: options["speculative-num-tokens"],
      min_acceptance_rate: options["speculative-min-acceptance-rate"],
    },
  };
}
