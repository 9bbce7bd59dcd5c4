import { BerthError } from "../../../spec/errors.ts";
import type { ConfigureBody } from "../../api/runner/configure-body.ts";
import type { Client } from "../../client/client.ts";
import { configureModel, getModel, nearestModelHint } from "../../client/models.ts";
import { MODES, PRESET_NAMES } from "../../scheduler/settings/model-settings.ts";
import { defineCommand } from "../command.ts";
import { notice } from "../output.ts";

function optionPair(text: string): [string, string] {
  const [name, value] = text.split(/=(.*)/s);
  if (name && value !== undefined) return [name, value];
  throw new BerthError("invalid_request", `--option takes NAME=VALUE, not "${text}".`);
}

function jsonObject(text: string): Record<string, unknown> {
  try {
    return JSON.parse(text);
  } catch {
    throw new BerthError("invalid_request", `--hf_overrides takes a JSON object, not ${text}.`);
  }
}

/** Whether the name is a stored model's, or else an alias, which only the planner resolves. */
function isKnown(client: Client, model: string): Promise<boolean> {
  return getModel(client, model)
    .catch(() => client.json("GET", `/engines/profile?${new URLSearchParams({ model })}`))
    .then(
      () => true,
      (error: unknown) => !BerthError.is(error, "model_not_found"),
    );
}

export default defineCommand({
  usage: "MODEL [-- RUNTIME_FLAGS...]",
  details:
    "Settings survive restarts and hold for every name of the model. Each call changes only what it names;\n" +
    'a value of 0 or "" removes a setting. "berth backend ls --json" lists each backend\'s options and flags.',
  examples: [
    "berth configure smollm2 --context-size 4096 --keep-alive 1h",
    "berth configure smollm2 --preset code -- --temp 0.1",
    "berth configure smollm2 --reset",
  ],
  flags: {
    "context-size": { type: "integer", description: "Tokens that one request may use" },
    "keep-alive": {
      type: "string",
      valueHint: "DURATION",
      description: "Idle time until it unloads: 10m, 0, or -1 for never",
    },
    slots: { type: "integer", description: "Requests to run at once" },
    backend: { type: "string", valueHint: "NAME", description: "Backend to use" },
    preset: {
      type: "string",
      valueHint: "NAME",
      choices: [...PRESET_NAMES, ""],
      description: PRESET_NAMES.join(", "),
    },
    think: { type: "boolean", description: "--think=false turns reasoning off unless a request asks for it" },
    option: {
      type: "list",
      valueHint: "NAME=VALUE",
      description: "An option of the backend; may be repeated",
    },
    "speculative-draft-model": {
      type: "string",
      valueHint: "MODEL",
      description: "A smaller model to speculate with",
    },
    "speculative-num-tokens": { type: "integer", description: "Most tokens to draft at a time" },
    "speculative-min-acceptance-rate": {
      type: "number",
      description: "Least probability of a drafted token",
    },
    "gpu-memory-utilization": { type: "number", description: "vLLM's share of the GPU, from 0 to 1" },
    hf_overrides: {
      type: "string",
      valueHint: "JSON",
      description: "Changes to the model's config.json, for vLLM",
    },
    mode: {
      type: "string",
      valueHint: "MODE",
      choices: MODES,
      description: "Accepted for Docker's sake; the request decides",
    },
    replace: {
      type: "boolean",
      description: "As Docker does: forget its settings that this call leaves out",
    },
    reset: { type: "boolean", description: "Forget all settings first" },
  },
  async run({ args: [model = ""], flags, passthrough, connect }) {
    const draft = {
      draft_model: flags["speculative-draft-model"],
      num_tokens: flags["speculative-num-tokens"],
      min_acceptance_rate: flags["speculative-min-acceptance-rate"],
    };
    const json: ConfigureBody = {
      model,
      mode: flags.mode,
      "context-size": flags["context-size"],
      keep_alive: flags["keep-alive"],
      "runtime-flags": passthrough.length > 0 ? passthrough : undefined,
      speculative: Object.values(draft).some((value) => value !== undefined) ? draft : undefined,
      llamacpp: flags.think === undefined ? undefined : { "reasoning-budget": flags.think ? -1 : 0 },
      vllm: {
        "hf-overrides": flags.hf_overrides ? jsonObject(flags.hf_overrides) : undefined,
        "gpu-memory-utilization": flags["gpu-memory-utilization"],
      },
      slots: flags.slots,
      backend: flags.backend,
      preset: flags.preset,
      options: Object.fromEntries(flags.option.map(optionPair)),
    };
    const client = await connect();
    // Docker's clients expect the model to start loading, which needs a daemon.
    const preload = flags.replace === true && client.kind !== "in-process";
    const query = `merge=${!flags.replace}&reset=${flags.reset === true}&preload=${preload}`;
    for (const note of await configureModel(client, json, query)) notice(note);
    if (flags.reset || (await isKnown(client, model))) return;
    // Not an error, since a script may well configure a model before it pulls it.
    notice(
      `Warning: there is no model ${model} here.${await nearestModelHint(client, model)} ` +
        `The settings are kept for when it is pulled; "berth configure ${model} --reset" drops them.`,
    );
  },
});
