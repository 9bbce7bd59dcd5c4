import type { KeyReport } from "../../api/runner/usage-routes.ts";
import { defineCommand } from "../command.ts";
import { printJson, printTable, roughDuration } from "../output.ts";

export default defineCommand({
  flags: { json: { type: "boolean", description: "Print JSON" } },
  async run({ flags, connect }) {
    const keys = await (await connect()).json<KeyReport[]>("GET", "/keys");
    if (flags.json) return printJson(keys);
    printTable(
      ["NAME", "SCOPE", "RATE LIMIT", "CREATED", "LAST USED", "EXPIRES", "TOKENS TODAY", "MODELS"],
      keys.map((key) => [
        key.name,
        key.scope,
        key.rate_limit ? `${key.rate_limit}/min` : "none",
        fromNow(key.created),
        fromNow(key.last_used),
        fromNow(key.expires),
        `${key.tokens_today}${key.tokens_per_day ? ` of ${key.tokens_per_day}` : ""}`,
        key.models?.join(", ") ?? "all",
      ]),
      ["CREATED", "RATE LIMIT"],
    );
  },
});

function fromNow(time: string | undefined): string {
  if (time === undefined) return "never";
  const ms = Date.parse(time) - Date.now();
  return ms > 0 ? `in ${roughDuration(ms)}` : `${roughDuration(-ms)} ago`;
}
