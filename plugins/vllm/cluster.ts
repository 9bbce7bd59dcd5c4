import { createSocket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { networkInterfaces } from "node:os";
import { BerthError, type Cluster, type OptionValues, type Rank } from "../../sdk/index.ts";
import { optional } from "../shared/options.ts";
import { ranksOf } from "./model.ts";
import type { VllmSpecs } from "./options.ts";
import type { VllmEdition } from "./serve.ts";

type Options = OptionValues<VllmSpecs>;

/** The machines that config.yaml spreads a model over. A model with one rank stays on this one. */
export function configuredCluster(options: Options): Cluster | undefined {
  const { nodes = 1, rayAddress, masterAddress, masterPort } = options;
  const ranks = ranksOf(options);
  if (ranks === 1 || (nodes === 1 && !rayAddress)) return undefined;
  if (nodes > 1 && rayAddress) throw misconfigured("it sets both nodes and rayAddress; keep one");
  if (!masterAddress) throw misconfigured("a cluster needs masterAddress, the address of this machine");
  if (ranks % nodes !== 0) throw misconfigured(`${ranks} ranks cannot be shared evenly among ${nodes} nodes`);
  return { machines: nodes, address: masterAddress, port: masterPort };
}

/** How vLLM reaches other machines. With no `rank`, Berth is not the one that starts them. */
export async function clusterLaunch(
  options: Options,
  rank?: Rank,
): Promise<Pick<VllmEdition, "args" | "env">> {
  const cluster = rank ?? configuredCluster(options);
  if (cluster === undefined) return { args: [], env: {} };
  const { machines, address, port } = cluster;
  const own = rank?.index ? await addressTowards(rank, options.networkInterface) : address;
  // Left to themselves, Gloo and NCCL go by the host's name, which often means loopback.
  const device = options.networkInterface ?? (rank && interfaceOf((await lookup(own)).address));
  const env = { VLLM_HOST_IP: own, GLOO_SOCKET_IFNAME: device, NCCL_SOCKET_IFNAME: device };
  if (options.rayAddress && !rank) {
    const ray = { RAY_ADDRESS: options.rayAddress, RAY_USAGE_STATS_ENABLED: "0" };
    return { args: ["--distributed-executor-backend", "ray"], env: { ...env, ...ray } };
  }
  const args = [
    "--nnodes",
    String(machines),
    "--node-rank",
    String(rank?.index ?? 0),
    "--master-addr",
    address,
  ];
  return { args: [...args, ...optional("--master-port", port)], env };
}

export function localRanks(options: Options, rank?: Rank): number {
  return Math.ceil(ranksOf(options) / (rank?.machines ?? options.nodes ?? 1));
}

/** This machine's address on the network that it shares with the head. */
async function addressTowards({ address, port }: Rank, device: string | undefined): Promise<string> {
  const head = await lookup(address);
  const named = networkInterfaces()[device ?? ""]?.find(({ family }) => family === `IPv${head.family}`);
  if (named) return named.address;
  // Connecting a datagram socket chooses a route, and sends nothing.
  const socket = createSocket(head.family === 6 ? "udp6" : "udp4");
  try {
    socket.connect(port, head.address);
    await once(socket, "connect");
    return socket.address().address;
  } catch (cause) {
    const advice = "Correct backends.vllm.masterAddress in the head's config.yaml.";
    throw new BerthError("engine_failed", `This machine has no route to ${address}. ${advice}`, { cause });
  } finally {
    socket.close();
  }
}

function interfaceOf(address: string): string | undefined {
  return Object.entries(networkInterfaces()).find(([, entries]) =>
    entries?.some((own) => own.address === address),
  )?.[0];
}

function misconfigured(problem: string): BerthError {
  return new BerthError("invalid_request", `Correct backends.vllm in config.yaml: ${problem}.`);
}
