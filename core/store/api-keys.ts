import { createHash, randomBytes } from "node:crypto";
import * as v from "valibot";
import { BerthError } from "../../spec/errors.ts";
import { homePaths } from "../config/home.ts";
import { StateFile } from "./state-file.ts";

const keySchema = v.object({
  name: v.string(),
  /** A plain SHA-256 is enough, since the secret is 256 random bits. */
  hash: v.string(),
  scope: v.picklist(["inference", "admin", "node"]),
  requestsPerMinute: v.optional(v.number()),
  expiresAt: v.optional(v.pipe(v.string(), v.isoTimestamp())),
  /** Names, aliases and patterns of the only models that it may use. */
  models: v.optional(v.array(v.string())),
  tokensPerDay: v.optional(v.number()),
  createdAt: v.string(),
});

export type ApiKey = v.InferOutput<typeof keySchema>;

/** A Berth that reads only format 1 would ignore these limits, and so must refuse the whole file instead. */
function formatFor({ keys }: { keys: ApiKey[] }): number {
  const isLimited = (key: ApiKey): boolean =>
    key.scope === "node" || (key.expiresAt ?? key.models ?? key.tokensPerDay) !== undefined;
  return keys.some(isLimited) ? 2 : 1;
}

export function newSecret(): string {
  return `berth_${randomBytes(32).toString("base64url")}`;
}

export function hashSecret(secret: string): string {
  return createHash("sha256").update(secret).digest("hex");
}

/** The API keys of a home. A running daemon sees each change at its next request. */
export class Keys {
  private readonly file: StateFile<{ keys: ApiKey[] }>;

  constructor(home: string) {
    // The list is required: a file that has lost it must not read as a home without keys.
    this.file = new StateFile(homePaths(home).keys, v.object({ keys: v.array(keySchema) }), {
      empty: { keys: [] },
      format: { newest: 2, neededFor: formatFor },
      advice:
        "Every key is refused until you mend it. Deleting it opens the daemon to every program on this " +
        'machine, as an admin, so first run "berth shutdown", and make a new key before you start it again.',
    });
  }

  async list(): Promise<ApiKey[]> {
    return (await this.file.read()).keys;
  }

  /** Returns the secret, which is not stored. */
  async create(key: Omit<ApiKey, "hash" | "createdAt">): Promise<string> {
    const secret = newSecret();
    await this.file.update(({ keys }) => {
      if (keys.some(({ name }) => name === key.name)) {
        throw new BerthError(
          "conflict",
          `A key named "${key.name}" exists. Choose another name, or run "berth key rm ${key.name}".`,
        );
      }
      return { keys: [...keys, { ...key, hash: hashSecret(secret), createdAt: new Date().toISOString() }] };
    });
    return secret;
  }

  /** Returns the key's hash. */
  async remove(name: string): Promise<string> {
    let hash = "";
    await this.file.update(({ keys }) => {
      const key = keys.find((candidate) => candidate.name === name);
      if (!key)
        throw new BerthError("not_found", `There is no key named "${name}". "berth key ls" lists them.`);
      hash = key.hash;
      return { keys: keys.filter((other) => other.name !== name) };
    });
    return hash;
  }
}
