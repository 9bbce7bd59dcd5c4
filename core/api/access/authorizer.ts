import { BerthError } from "../../../spec/errors.ts";
import type { Config } from "../../config/types.ts";
import type { UsageLedger } from "../../observe/usage-ledger.ts";
import { type ApiKey, hashSecret, type Keys } from "../../store/api-keys.ts";
import type { Caller, Scope } from "../http/route.ts";
import { DOCKER_HOST_NAMES } from "./browser-guard.ts";
import type { Peer } from "./peer.ts";

/** Decides who a caller is, and whether that is enough for a route. */
export class Authorizer {
  private readonly allowances = new Map<string, { requests: number; at: number }>();
  private readonly ownerHash: string | undefined;

  /** `ownerSecret` is what commands run by the home's owner send, so that they need no key. */
  constructor(
    private readonly config: Config,
    private readonly keys: Keys,
    private readonly usage: UsageLedger,
    ownerSecret?: string,
  ) {
    this.ownerHash = ownerSecret && hashSecret(ownerSecret);
  }

  /** Lets a new request in, and charges it to its key's rate limit. */
  async authorize(request: Request, url: URL, peer: Peer, needed: Scope): Promise<Caller> {
    const { scope, key } = await this.identify(request, url, peer, needed);
    if (key === undefined) return { scope, cacheScope: "" };
    this.usage.touch(key.hash);
    this.spend(key);
    const { name: keyName, hash: cacheScope, models, tokensPerDay } = key;
    return { scope, keyName, cacheScope, models, tokensPerDay };
  }

  /** Judges a request by the keys that exist now, and charges nothing. */
  async identify(
    request: Request,
    url: URL,
    peer: Peer,
    needed: Scope,
  ): Promise<{ scope: Scope; key?: ApiKey }> {
    if (peer.kind === "owner") return { scope: "admin" };
    if (needed === "public") return { scope: "public" };
    const hashes = presentedSecrets(request).map(hashSecret);
    if (this.ownerHash && hashes.includes(this.ownerHash) && needed !== "node") return { scope: "admin" };

    const keys = await this.keys.list();
    const key = keys.find(({ hash }) => hashes.includes(hash));
    if (key?.expiresAt !== undefined && Date.parse(key.expiresAt) <= Date.now()) {
      throw new BerthError(
        "unauthorized",
        `The key "${key.name}" expired at ${key.expiresAt}. Ask for a new one, from "berth key create NAME".`,
      );
    }
    // Clients send a placeholder when they have no key, so one that matches nothing counts as none.
    const scope = key?.scope ?? this.keylessScope(url, peer, keys.length > 0);
    if (scope === "public") {
      const problem = hashes.length > 0 ? "The API key is not valid." : "An API key is required.";
      throw new BerthError(
        "unauthorized",
        `${problem} Make one with "berth key create NAME", and send it as a Bearer token or as x-api-key.`,
      );
    }
    if (needed === "node" && scope !== "node")
      throw new BerthError(
        key ? "forbidden" : "unauthorized",
        'A node needs a key from "berth key create NAME --scope node".',
      );
    if (scope === "node" && needed !== "node")
      throw new BerthError("forbidden", `The key "${key?.name}" is a node's, and may do nothing else.`);
    if (scope === "inference" && needed === "admin") {
      const who = key ? `The key "${key.name}"` : "This caller";
      throw new BerthError(
        "forbidden",
        `${who} may only run models. Use a key from "berth key create NAME --scope admin".`,
      );
    }
    return { scope, key };
  }

  private keylessScope(url: URL, peer: Peer, keysExist: boolean): Scope {
    if (keysExist || peer.kind === "network") return this.config.allowKeyless ? "inference" : "public";
    return peer.kind === "local" && !DOCKER_HOST_NAMES.includes(url.hostname) ? "admin" : "inference";
  }

  // A bucket that holds one minute's requests and refills steadily.
  private spend({ hash, name, requestsPerMinute: limit }: ApiKey): void {
    if (limit === undefined) return;
    const now = performance.now();
    const last = this.allowances.get(hash) ?? { requests: limit, at: now };
    const requests = Math.min(limit, last.requests + ((now - last.at) / 60_000) * limit);
    if (requests < 1) {
      const retryAfterSeconds = Math.ceil(((1 - requests) * 60) / limit);
      throw new BerthError(
        "rate_limited",
        `The key "${name}" is limited to ${limit} requests a minute. Try again in ${retryAfterSeconds} s.`,
        {
          details: { retryAfterSeconds },
        },
      );
    }
    this.allowances.set(hash, { requests: requests - 1, at: now });
  }
}

function presentedSecrets({ headers }: Request): string[] {
  const bearer = /^Bearer +(\S+)/i.exec(headers.get("authorization") ?? "")?.[1];
  return [bearer, headers.get("x-api-key")].filter((secret): secret is string => Boolean(secret));
}
