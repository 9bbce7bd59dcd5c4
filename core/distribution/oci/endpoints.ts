import { BerthError } from "../../../spec/errors.ts";
import { DOCKER_HUB, OLLAMA_REGISTRY } from "../../../spec/reference.ts";
import { registryOfKey } from "../credentials/docker.ts";
import { allowsPlainHttp, zoneOf } from "../http/address.ts";
import { CertificateError } from "../http/failures.ts";
import type { Send } from "../http/types.ts";
import type { Session } from "../session.ts";

/** A server that may hold a repository. */
export interface RegistryEndpoint {
  /** The name that its credentials are stored under. */
  registry: string;
  /** The addresses of its `/v2/`, in the order to try them. */
  bases: readonly URL[];
  isMirror?: boolean;
}

/** A registry's own server. The two whose hosts are implied by a name can be moved by a variable. */
export function ownEndpoint(registry: string, { config, env }: Session): RegistryEndpoint {
  const variables = new Map([
    [DOCKER_HUB, env.BERTH_DOCKER_HUB_REGISTRY],
    [OLLAMA_REGISTRY, env.BERTH_OLLAMA_REGISTRY],
  ]);
  const moved = variables.get(registry);
  const { insecure } = config.registry;
  return moved ? { registry, bases: mirrorEndpoint(moved, insecure).bases } : endpointOf(registry, insecure);
}

function endpointOf(registry: string, insecure: readonly string[]): RegistryEndpoint {
  const host = registry === DOCKER_HUB ? "registry-1.docker.io" : registry;
  const [secure, plain] = [URL.parse(`https://${host}/v2/`), URL.parse(`http://${host}/v2/`)];
  if (!secure || !plain)
    throw new BerthError("invalid_request", `"${registry}" is not a registry's address.`);
  if (zoneOf(plain.hostname) === "loopback") return { registry, bases: [plain, secure] };
  const mayBePlain = registry !== DOCKER_HUB && allowsPlainHttp(secure, insecure);
  return { registry, bases: mayBePlain ? [secure, plain] : [secure] };
}

/** Reads a mirror's address. A scheme is obeyed, and a path is kept. */
export function mirrorEndpoint(mirror: string, insecure: readonly string[]): RegistryEndpoint {
  const hasScheme = mirror.includes("://");
  const url = URL.parse(hasScheme ? mirror : `https://${mirror}`);
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password) {
    const advice = 'Write it as https://HOST[:PORT][/PATH], and give its password to "berth login".';
    throw new BerthError("invalid_request", `A registry mirror has a bad address. ${advice}`);
  }
  const path = `${url.pathname.replace(/(\/v2)?\/*$/, "")}/v2/`;
  const origins = hasScheme ? [url] : endpointOf(url.host, insecure).bases;
  return {
    registry: registryOfKey(url.host),
    bases: origins.map((origin) => new URL(path, origin)),
    isMirror: true,
  };
}

/** Finds which of an endpoint's addresses speaks HTTP, when there is a choice. */
export async function reach(
  { bases }: RegistryEndpoint,
  session: Session,
): Promise<{ base: URL; send: Send }> {
  const failures: unknown[] = [];
  for (const base of bases) {
    const send = session.connect(base);
    if (bases.length === 1) return { base, send };
    try {
      const response = await send({ url: base, signal: session.signal });
      response.discard();
      // That is how a TLS server answers plain HTTP.
      if (response.status !== 400) return { base, send };
    } catch (error) {
      // A bad certificate is no reason to send a password in the clear.
      if (error instanceof CertificateError) throw error;
      if (base.protocol === "http:") failures.unshift(error);
      else failures.push(error);
    }
  }
  throw (
    failures[0] ?? new BerthError("transfer_failed", `${bases[0]?.host} is not a registry: it answers 400.`)
  );
}
