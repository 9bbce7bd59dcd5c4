import { BerthError } from "../../../spec/errors.ts";
import type { ReloadReport } from "../../daemon/reload.ts";
import { defineCommand } from "../command.ts";
import { notice, noticeWarning } from "../output.ts";

export default defineCommand({
  details: "It does what SIGHUP does. No answer is dropped, and with a mistake in a file nothing changes.",
  async run({ findDaemon }) {
    const client = await findDaemon();
    if (!client) throw new BerthError("not_found", 'Berth is not running. Start it with "berth serve".');
    const { needs_restart: left } = await client.json<ReloadReport>("POST", "/reload");
    notice(`Berth at ${client.address} has reloaded its settings.`);
    if (left.length > 0) noticeWarning(`Restart it for the change to: ${left.join(", ")}.`);
  },
});
