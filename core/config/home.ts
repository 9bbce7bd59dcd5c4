import { join } from "node:path";

/** Where everything lives under `BERTH_HOME`. */
export function homePaths(home: string) {
  return {
    version: join(home, "version.json"),
    config: join(home, "config.yaml"),
    /** A plain OCI image layout. */
    models: join(home, "models"),
    /** Blobs that are still arriving. */
    partial: join(home, "partial"),
    bundles: join(home, "bundles"),
    /** One folder for each signed model. */
    signatures: join(home, "signatures"),
    locks: join(home, "locks"),
    settings: join(home, "settings.json"),
    aliases: join(home, "aliases.json"),
    keys: join(home, "keys.json"),
    /** What each key has used, in one file for each day. */
    usage: join(home, "usage"),
    credentials: join(home, "credentials.json"),
    /** Which Compose project uses which model. */
    compose: join(home, "compose.json"),
    /** Where the daemon listens for containers. */
    bridge: join(home, "bridge.json"),
    /** One folder for each added plugin, with `plugin.js` as its entry. */
    plugins: join(home, "plugins"),
    /** One data folder for each backend. */
    backends: join(home, "backends"),
    promptCache: join(home, "cache", "prompts"),
    /** One cache folder for each backend. */
    backendCaches: join(home, "cache", "backends"),
    /** One folder for each confined worker, with links to the models that it may read. */
    loans: join(home, "cache", "loans"),
    sandboxTrials: join(home, "cache", "sandbox"),
    chatHistory: join(home, "history"),
    log: join(home, "logs", "berth.log"),
    /** One file for each running daemon. */
    daemons: join(home, "daemons"),
  } as const;
}
