import { displayName } from "../../../spec/reference.ts";
import { formatBytes, parseDuration } from "../../../spec/units.ts";
import type { RunningModel } from "../../api/runner/engine-routes.ts";
import type { NodeStatus } from "../../daemon/cluster/orders.ts";
import { defineCommand } from "../command.ts";
import { noticeWarning, print, printJson, printTable, roughDuration } from "../output.ts";
import { clusterOf } from "../system/node-checks.ts";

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

function nodesOf({ model_id }: RunningModel, nodes: readonly NodeStatus[]): string[] | undefined {
  const names = nodes
    .filter(({ ranks }) => ranks.some((rank) => rank.model_id === model_id))
    .map(({ name }) => name);
  return names.length > 0 ? names : undefined;
}

function printNodes(nodes: readonly NodeStatus[]): void {
  print();
  printTable(
    ["NODE", "ADDRESS", "STATE", "RUNS"],
    nodes.map(({ name, address = "", connected, ranks }) => [
      name,
      address,
      connected ? "connected" : "not connected",
      ranks
        .map(
          ({ model, index, state }) =>
            `${displayName(model)}, rank ${index}${state === "started" ? "" : ` (${state})`}`,
        )
        .join("; "),
    ]),
  );
}

export default defineCommand({
  flags: { json: { type: "boolean", description: "Print JSON" } },
  async run({ flags, findDaemon }) {
    const daemon = await findDaemon();
    const models = (await daemon?.json<RunningModel[]>("GET", "/engines/ps")) ?? [];
    const { nodes } = await clusterOf(daemon);
    if (flags.json) return printJson(models.map((model) => ({ ...model, nodes: nodesOf(model, nodes) })));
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
    if (nodes.length > 0) printNodes(nodes);
    for (const warning of new Set(models.flatMap(({ placement }) => placement?.warning ?? [])))
      noticeWarning(warning);
  },
});
