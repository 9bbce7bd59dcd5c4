import { BerthError, messageOf } from "../../spec/errors.ts";
import { dialsThisMachine } from "../api/access/peer.ts";
import type { Client } from "../client/client.ts";
import type { BridgeStatus } from "../daemon/bridge.ts";
import { inspectEngine } from "./docker/engine.ts";

export const BRIDGE_ROUTE = "/engines/_bridge";

const DESKTOP_HOST = "host.docker.internal";
/** Docker Desktop hands its containers' traffic to this address of the host. */
const DESKTOP_ADDRESS = "127.0.0.1";

export const OVERRIDE_ADVICE =
  'Give the address at which containers reach Berth in the provider\'s "url" option or in BERTH_CONTAINER_URL.';
export const KEY_WARNING =
  "API keys exist, so containers without one are refused. Give each a key from " +
  '"berth key create NAME", or set "allow_keyless: true" in config.yaml.';

/** How containers reach the daemon. */
export interface ContainerEndpoint {
  /** With no trailing slash. It ends in `/v1` only if someone wrote it so. */
  base: string;
  /** As Docker Model Runner words it. */
  kind: "Docker Desktop" | "Docker Engine" | "Docker Engine (Manual Install)";
  needsKey: boolean;
}

/** The OpenAI base URL. Compose's two syntaxes have a path each. */
export function apiUrl({ base }: ContainerEndpoint, path: "/v1/" | "/engines/v1/"): string {
  return base.endsWith("/v1") ? `${base}/` : base + path;
}

/** Makes the daemon reachable from containers, and says where. */
export async function openEndpoint(client: Client, option?: string): Promise<ContainerEndpoint> {
  const override = readOverride(option);
  // With `extra_hosts`, that name leads to the bridge on a Linux engine too.
  if (override && new URL(override).hostname !== DESKTOP_HOST)
    return manual(override, await bridgeOf(client));
  if (isElsewhere(client)) return manual(override ?? client.baseUrl, await bridgeOf(client));
  const bridge = await openBridge(client).catch((error: unknown) => {
    throw new BerthError(BerthError.from(error).code, `${messageOf(error)} ${OVERRIDE_ADVICE}`);
  });
  return override ? manual(override, bridge) : describe(client, bridge);
}

/** The same as it stands, with nothing opened and no question to Docker. */
export async function currentEndpoint(client: Client): Promise<ContainerEndpoint> {
  const override = readOverride(undefined);
  const bridge = await bridgeOf(client);
  if (override || isElsewhere(client)) return manual(override ?? client.baseUrl, bridge);
  return describe(client, bridge);
}

async function openBridge(client: Client): Promise<BridgeStatus> {
  const { gateway = DESKTOP_ADDRESS } = await inspectEngine();
  return client.json("POST", BRIDGE_ROUTE, { json: { address: gateway } });
}

function bridgeOf(client: Client): Promise<BridgeStatus> {
  return client.json<BridgeStatus>("GET", BRIDGE_ROUTE).catch((error: unknown) => {
    // Another kind of server, which MODEL_RUNNER_HOST may name, lacks the route.
    if (BerthError.is(error, "not_found")) return { needs_key: false };
    // Only an admin may ask, and whoever is refused has met a daemon that guards itself.
    if (BerthError.is(error, "forbidden")) return { needs_key: true };
    throw error;
  });
}

function describe(client: Client, bridge: BridgeStatus): ContainerEndpoint {
  if (bridge.address === undefined) return manual(client.baseUrl, bridge);
  const isDesktop = bridge.address === DESKTOP_ADDRESS;
  return {
    base: `http://${isDesktop ? DESKTOP_HOST : bridge.address}:${bridge.port}`,
    kind: isDesktop ? "Docker Desktop" : "Docker Engine",
    needsKey: bridge.needs_key,
  };
}

function manual(base: string, bridge: BridgeStatus): ContainerEndpoint {
  return { base, kind: "Docker Engine (Manual Install)", needsKey: bridge.needs_key };
}

function isElsewhere({ kind, baseUrl }: Client): boolean {
  return kind === "remote" && !dialsThisMachine(new URL(baseUrl).hostname);
}

function readOverride(option: string | undefined): string | undefined {
  const text = option || process.env.BERTH_CONTAINER_URL;
  if (!text) return undefined;
  const url = URL.parse(text);
  if (url && /^https?:$/.test(url.protocol) && !url.username && !url.search) {
    return url.origin + url.pathname.replace(/\/+$/, "");
  }
  const source = option ? 'The option "url"' : "BERTH_CONTAINER_URL";
  throw new BerthError("invalid_request", `${source} is not a plain address. Write it as http://HOST:PORT.`);
}
