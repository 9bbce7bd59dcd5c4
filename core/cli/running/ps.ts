import { displayName } from "../../../spec/reference.ts";
import { formatBytes, parseDuration } from "../../../spec/units.ts";
import type { RunningModel } from "../../api/runner/engine-routes.ts";
import { defineCommand } from "../command.ts";
import { noticeWarning, printJson, printTable, roughDuration } from "../output.ts";

function until(model: RunningModel): string {
  if (model.loading) return "Loading...";
  const keepAliveMs = parseDuration(model.keep_alive);
  if (keepAliveMs < 0) return "Forever";
  if (model.in_use) return "In use";
  const remainingMs = Date.parse(model.last_used) + keepAliveMs - Date.now();
  return remainingMs > 0 ? `${roughDuration(remainingMs)} from now` : "Expiring";
}

function context({ slots, context_size, placement }: RunningModel): string {
  const shared = placement?.shared_tokens;
  return shared ? `${context_size} (${slots} share ${shared})` : `${slots} × ${context_size}`;
}

export default defineCommand({
  flags: { json: { type: "boolean", description: "Print JSON" } },
  async run({ flags, findDaemon }) {
    const models = (await (await findDaemon())?.json<RunningModel[]>("GET", "/engines/ps")) ?? [];
    if (flags.json) return printJson(models);
    printTable(
      ["MODEL NAME", "BACKEND", "MODE", "UNTIL", "CONTEXT", "MEMORY", "SANDBOX", "PLACEMENT"],
      models.map((model) => [
        displayName(model.model_name),
        model.backend_name,
        model.mode,
        until(model),
        context(model),
        formatBytes(model.ram_bytes + model.vram_bytes),
        model.sandbox?.state ?? "unconfined",
        model.placement?.weights ?? "",
      ]),
      ["MODE", "CONTEXT", "BACKEND"],
    );
    for (const warning of new Set(models.flatMap(({ placement }) => placement?.warning ?? [])))
      noticeWarning(warning);
  },
});
