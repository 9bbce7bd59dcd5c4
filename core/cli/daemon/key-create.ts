import { BerthError } from "../../../spec/errors.ts";
import { canonicalPattern } from "../../../spec/name-pattern.ts";
import { parseId, tryParseReference } from "../../../spec/reference.ts";
import { Keys } from "../../store/api-keys.ts";
import { defineCommand } from "../command.ts";
import { notice, print } from "../output.ts";

const SPAN_MS: Readonly<Record<string, number>> = {
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: 86_400_000,
  w: 604_800_000,
};

export default defineCommand({
  usage: "NAME",
  details:
    "The key is printed once; only its hash is stored. Clients send it as a Bearer token or as x-api-key.\n" +
    "While any key exists, every client needs one, except berth commands that use this home.",
  examples: [
    "berth key create laptop --rate-limit 60",
    "berth key create intern --expires 90d --model smollm2 --tokens-per-day 2000000",
    "berth key create ops --scope admin",
  ],
  flags: {
    scope: {
      type: "string",
      choices: ["inference", "admin", "node"],
      description:
        "inference (the default) runs models; admin also manages them; node is for another machine that joins this one",
    },
    "rate-limit": { type: "integer", description: "Requests a minute" },
    expires: {
      type: "string",
      valueHint: "WHEN",
      description: "After 12h, 90d or 2w, or at a date or time in ISO form",
    },
    model: {
      type: "list",
      valueHint: "MODEL",
      description: "A model that it may use; * stands for anything",
    },
    "tokens-per-day": { type: "integer", description: "Prompt and answer tokens in one UTC day" },
  },
  homeOnly: true,
  async run({ args: [name = ""], flags, config }) {
    const { scope = "inference", "rate-limit": requestsPerMinute, "tokens-per-day": tokensPerDay } = flags;
    if (!/^\w[\w.@-]{0,63}$/.test(name))
      refuse(`"${name}" cannot name a key. Use up to 64 letters, digits and . _ @ -`);
    for (const flag of ["rate-limit", "tokens-per-day"] as const) {
      if ((flags[flag] ?? 1) < 1) refuse(`--${flag} must be at least 1. Leave it out for no limit.`);
    }
    const models = flags.model.length > 0 ? flags.model.flatMap(modelsIn) : undefined;
    if (models && scope !== "inference")
      refuse("--model goes only with the scope inference, since an admin can give any model any name.");
    if (scope === "node" && (requestsPerMinute ?? tokensPerDay) !== undefined)
      refuse("A node's key runs no models, so its only limit is --expires.");
    const expiresAt = flags.expires === undefined ? undefined : expiryOf(flags.expires);

    const keys = new Keys(config.home);
    print(await keys.create({ name, scope, requestsPerMinute, expiresAt, models, tokensPerDay }));
    notice("Keep this key: it cannot be shown again.");
    if (scope === "node") notice('In the node\'s config.yaml, set "head: https://KEY@THIS_MACHINE:PORT".');
    if ((await keys.list()).length === 1 && !config.allowKeyless)
      notice("From now on, every client needs a key.");
  },
});

function refuse(message: string): never {
  throw new BerthError("invalid_request", message);
}

function modelsIn(list: string): string[] {
  return list.split(",").map((text) => {
    const name = text.trim();
    const isValid = name.includes("*") ? canonicalPattern(name) : (parseId(name) ?? tryParseReference(name));
    return isValid
      ? name
      : refuse(`--model takes a model's name, or a pattern with no tag such as team/*, not "${name}".`);
  });
}

function expiryOf(text: string): string {
  const [, amount, unit = ""] = /^(\d{1,5})([smhdw])$/.exec(text) ?? [];
  const day = /^\d{4}-\d\d-\d\d(?=$|T)/.exec(text)?.[0];
  // Date reads 30 February as 2 March.
  const isRealDay = day !== undefined && new Date(day).toJSON()?.startsWith(day);
  const time = isRealDay ? Date.parse(text) : Date.now() + Number(amount) * (SPAN_MS[unit] ?? Number.NaN);
  if (Number.isNaN(time))
    refuse(`--expires takes 12h, 90d, 2w, 2030-01-31 or 2030-01-31T18:00Z, not "${text}".`);
  if (time <= Date.now()) refuse(`--expires ${text} is not in the future.`);
  return new Date(time).toISOString();
}
