import { BerthError } from "../../../spec/errors.ts";
import { type KeyReport, keyReports } from "../../api/runner/usage-routes.ts";
import { Log } from "../../log.ts";
import { UsageLedger } from "../../observe/usage-ledger.ts";
import { Keys } from "../../store/api-keys.ts";
import { defineCommand } from "../command.ts";
import { printJson, printTable, roughDuration } from "../output.ts";

export default defineCommand({
  flags: { json: { type: "boolean", description: "Print JSON" } },
  async run({ flags, config: { home }, findDaemon }) {
    const fromFiles = (): Promise<KeyReport[]> =>
      keyReports({ keys: new Keys(home), usage: new UsageLedger(home, new Log("error").logger) });
    const daemon = await findDaemon();
    const keys = await (daemon?.json<KeyReport[]>("GET", "/keys") ?? fromFiles()).catch((error: unknown) => {
      // This home's daemon may still be of a release that lacks the route.
      if (daemon?.kind === "daemon" && BerthError.is(error, "not_found")) return fromFiles();
      throw error;
    });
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
