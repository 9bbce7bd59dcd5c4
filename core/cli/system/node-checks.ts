import { BerthError } from "../../../spec/errors.ts";
import type { Client } from "../../client/client.ts";
import type { Config } from "../../config/types.ts";
import type { ClusterStatus } from "../../daemon/cluster/orders.ts";
import type { Finding } from "./finding.ts";

/** Only an admin may ask, and a daemon of an older release has no nodes. */
export function clusterOf(daemon: Client | undefined): Promise<ClusterStatus> {
  const none = { nodes: [] };
  if (daemon === undefined) return Promise.resolve(none);
  return daemon.json<ClusterStatus>("GET", "/nodes").catch((error: unknown) => {
    if (BerthError.is(error, "forbidden") || BerthError.is(error, "not_found")) return none;
    throw error;
  });
}

export async function checkNodes(config: Config, daemon: Client | undefined): Promise<Finding[]> {
  const { nodes, head = config.head && { url: config.head.url, connected: false, problem: undefined } } =
    await clusterOf(daemon);
  const findings = nodes.map(({ name, connected, address, problem }): Finding => {
    const check = `node ${name}`;
    const detail = `connected from ${address}`;
    if (connected)
      return problem ? { check, level: "warning", detail, fix: problem } : { check, level: "ok", detail };
    const fix = `${problem ?? "It has not joined."} Run "berth doctor" there.`;
    return { check, level: "warning", detail: "not connected", fix };
  });
  if (head?.connected) findings.push({ check: "head", level: "ok", detail: `connected to ${head.url}` });
  else if (head) {
    const fix = head.problem ?? 'Start the daemon, with "berth serve" or "berth service install".';
    findings.push({ check: "head", level: "problem", detail: `not connected to ${head.url}`, fix });
  }
  return findings;
}
