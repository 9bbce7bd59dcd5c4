import { X509Certificate } from "node:crypto";
import { readFile } from "node:fs/promises";
import { isIP } from "node:net";
import { networkInterfaces } from "node:os";
import { BerthError } from "../../spec/errors.ts";
import { dialsThisMachine } from "../api/access/peer.ts";
import type { Client } from "../client/client.ts";
import type { Config } from "../config/types.ts";
import { covers, namesIn } from "./certificate.ts";
import { dialDaemon, endpointOf, isListening, socketIn } from "./dial.ts";
import { type DaemonRecord, listDaemons } from "./records.ts";

/** A daemon that takes longer than this to say that it is alive is stuck. */
const HEALTH_LIMIT_MS = 10_000;
const ANY_ADDRESSES = ["0.0.0.0", "::"];

/**
 * The daemon that commands should use. It is undefined only if none runs and this home could start it: one that is
 * named and cannot be used is an error, or the command would act on this home in its place.
 */
export async function findDaemon({ daemonUrl, home, registry }: Config): Promise<Client | undefined> {
  for (const record of await listDaemons(home)) {
    if (daemonUrl !== undefined && !(await isServedBy(daemonUrl, record))) continue;
    const url = await shownUrl(record);
    const route = { via: record.localUrl ?? record.url, caFile: record.certFile };
    const health = await checkHealth(dialDaemon(url, "daemon", route)).catch(() => undefined);
    // The secret goes only to the process that wrote it.
    if (health?.instance === record.instance)
      return dialDaemon(url, "daemon", { ...route, secret: record.secret });
  }
  if (daemonUrl === undefined) return undefined;
  const isHere = socketIn(daemonUrl) !== undefined || (await ownAddressesOf(daemonUrl)).length > 0;
  if (isHere && !(await isListening(daemonUrl))) return undefined;
  const remote = dialDaemon(daemonUrl, "remote", {
    secret: process.env.BERTH_API_KEY,
    caFile: registry.caFile,
  });
  await checkHealth(remote).catch((error: unknown) => {
    const cause = BerthError.is(error) ? error.message : `Berth at ${daemonUrl} does not answer`;
    throw new BerthError(
      "transfer_failed",
      `${cause.replace(/\.$/, "")}. Check BERTH_HOST and MODEL_RUNNER_HOST.`,
    );
  });
  return remote;
}

/** Those of this machine's addresses that a URL leads to. */
async function ownAddressesOf(url: string): Promise<string[]> {
  const { host } = endpointOf(new URL(url));
  if (host === "localhost") return ["127.0.0.1", "::1"];
  const found = isIP(host)
    ? [{ address: host }]
    : await (await import("node:dns/promises")).lookup(host, { all: true }).catch(() => []);
  const isOnInterface = (address: string): boolean =>
    Object.values(networkInterfaces()).some((entries) => entries?.some((own) => own.address === address));
  return found
    .map(({ address }) => ({ "0.0.0.0": "127.0.0.1", "::": "::1" })[address] ?? address)
    .filter((address) => dialsThisMachine(address) || isOnInterface(address));
}

async function isServedBy(asked: string, { url, host = "" }: DaemonRecord): Promise<boolean> {
  if (socketIn(asked) !== undefined || socketIn(url) !== undefined) return asked === url;
  if (endpointOf(new URL(asked)).port !== endpointOf(new URL(url)).port) return false;
  const [wanted, served] = await Promise.all([ownAddressesOf(asked), ownAddressesOf(url)]);
  return wanted.some((address) => ANY_ADDRESSES.includes(host) || served.includes(address));
}

/** Browsers and agents are given this address, so it must be one that the certificate covers. */
async function shownUrl({ url, localUrl, certFile = "" }: DaemonRecord): Promise<string> {
  if (localUrl === undefined) return url;
  const leaf = await readFile(certFile)
    .then((bytes) => new X509Certificate(bytes))
    .catch(() => undefined);
  const { host, port } = endpointOf(new URL(url));
  const name = leaf && !covers(leaf, host) && namesIn(leaf).find((each) => !each.includes("*"));
  return name ? `https://${name}:${port}` : url;
}

/** A server without the route still counts as alive. */
async function checkHealth(client: Client): Promise<{ instance?: string }> {
  try {
    return await client.json("GET", "/health", { signal: AbortSignal.timeout(HEALTH_LIMIT_MS) });
  } catch (error) {
    if (BerthError.is(error) && error.code !== "transfer_failed") return {};
    throw error;
  }
}
