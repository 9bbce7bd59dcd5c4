import { mkdir, stat } from "node:fs/promises";
import { join } from "node:path";
import type { Backend, BackendContext, BackendStatus, Model } from "../../sdk/index.ts";
import { BerthError, isOutOfFiles, messageOf } from "../../spec/errors.ts";
import { homePaths } from "../config/home.ts";
import type { Config } from "../config/types.ts";
import type { Logger } from "../log.ts";
import { whyNothingRunsIn } from "../runtime/limits.ts";
import { PLATFORM } from "../runtime/machine.ts";
import { originOf, pluginNames } from "./added.ts";
import { unknownBackend } from "./choice.ts";
import { optionProblems } from "./configured.ts";
import { declarationOf } from "./declaration.ts";
import { type OptionWishes, resolveOptions } from "./options.ts";
import { backendFolders, installationsFor } from "./sandbox/policy.ts";
import type { BackendDeclaration, Backends, Protection } from "./types.ts";
import type { Sent } from "./worker/protocol.ts";
import { Workers } from "./workers.ts";

/** Someone may install an engine by hand, so "not installed" is not believed for long. */
const MISSING_STATUS_MS = 5000;
/** A plugin may have failed for a passing cause, such as a full disk. */
const BROKEN_PLUGIN_MS = 30_000;

type Plugin = BackendDeclaration | { name: string; problem: string };

export class BackendRegistry implements Backends {
  readonly workers: Workers;
  private readonly builtins: BackendDeclaration[];
  private readonly plugins = new Map<string, { stamp: string; plugin: Promise<Plugin> }>();
  private readonly retryAt = new Map<string, number>();
  private readonly statuses = new Map<string, { status: Promise<BackendStatus>; expiresAt: number }>();
  private readonly changing = new Set<string>();
  private warming?: Promise<unknown>;

  constructor(
    builtins: readonly Backend[],
    private readonly config: Config,
    private readonly logger: Logger,
  ) {
    this.builtins = builtins.map(declarationOf);
    this.workers = new Workers(config, logger);
  }

  async list(): ReturnType<Backends["list"]> {
    const plugins = await Promise.all((await pluginNames(this.config.home)).map((name) => this.plugin(name)));
    return {
      usable: [...this.builtins, ...plugins.filter((plugin) => "formats" in plugin)],
      broken: plugins.filter((plugin) => "problem" in plugin),
    };
  }

  async get(name: string): Promise<BackendDeclaration> {
    const builtin = this.builtins.find((backend) => backend.name === name);
    if (builtin) return builtin;
    if (!(await pluginNames(this.config.home)).includes(name))
      throw unknownBackend(name, (await this.list()).usable);
    const plugin = await this.plugin(name);
    if ("problem" in plugin) throw new BerthError("engine_failed", plugin.problem);
    return plugin;
  }

  async status(name: string): Promise<BackendStatus> {
    const backend = await this.get(name);
    if (backend.platforms && !backend.platforms.includes(PLATFORM)) {
      return { installed: false, detail: `runs only on ${backend.platforms.join(", ")}` };
    }
    const known = this.statuses.get(name);
    if (known && known.expiresAt > Date.now()) return known.status;

    const entry = { status: this.probe(backend), expiresAt: Number.POSITIVE_INFINITY };
    this.statuses.set(name, entry);
    const status = await entry.status.catch((error: unknown) => {
      entry.expiresAt = 0;
      throw error;
    });
    if (!status.installed) entry.expiresAt = Date.now() + MISSING_STATUS_MS;
    return status;
  }

  /** Its status if it has a GPU that is worth using. One whose programs are not here is not even asked. */
  async statusWithGpu(backend: BackendDeclaration): Promise<BackendStatus | undefined> {
    const isAbsent = backend.needs?.programs?.length && installationsFor(this.config, backend).length === 0;
    if (!backend.probes || isAbsent) return undefined;
    const status = await this.status(backend.name).catch(() => undefined);
    return status?.installed && status.accelerator && !status.gpuWarning ? status : undefined;
  }

  protection(backend: BackendDeclaration): Protection {
    return this.workers.sandbox.protection(backend);
  }

  install(name: string, signal: AbortSignal): AsyncIterable<string> {
    return this.change(name, "install", signal);
  }

  async uninstall(name: string): Promise<void> {
    await Array.fromAsync(this.change(name, "uninstall"));
  }

  /** The format that the first of these backends' detectors recognises. */
  async detect(model: Model, backends: readonly BackendDeclaration[]): Promise<string | undefined> {
    for (const backend of backends.filter(({ formats }) => formats.some(({ detects }) => detects))) {
      const format = await this.workers.ask(backend, "detect", model);
      if (format !== undefined) return format;
    }
    return undefined;
  }

  async context(backend: BackendDeclaration, wishes?: OptionWishes): Promise<Sent<BackendContext>> {
    const folders = backendFolders(this.config.home, backend.name);
    for (const folder of Object.values(folders)) await mkdir(folder, { recursive: true, mode: 0o700 });
    const [problem] = optionProblems(this.config, backend);
    if (problem) throw new BerthError("invalid_request", problem);
    const options = resolveOptions(backend, this.config.backends[backend.name], wishes);
    return { platform: PLATFORM, ...folders, options };
  }

  /** From now on, keeps a worker of the first built-in backend started and probed, ready for a load. */
  keepSpare(): void {
    this.workers.pool.spareFor = this.builtins[0]?.name;
    this.restoreSpare();
  }

  /** Replaces the spare worker, if a load has taken it. */
  restoreSpare(): void {
    const backend = this.builtins.find(({ name }) => name === this.workers.pool.spareFor);
    if (!backend || this.workers.pool.has(backend.name) || this.warming) return;
    this.warming = (this.statuses.has(backend.name) ? this.probe(backend) : this.status(backend.name))
      .catch((error: unknown) => this.logger.debug(`No spare worker: ${messageOf(error)}`))
      .finally(() => {
        this.warming = undefined;
      });
  }

  close(): Promise<void> {
    return this.workers.close();
  }

  /** Why no engine that is kept in the home can run, if that is so. */
  obstacle(): BerthError | undefined {
    const reason = whyNothingRunsIn(homePaths(this.config.home).backends);
    return reason === undefined ? undefined : new BerthError("backend_unavailable", reason);
  }

  private async probe(backend: BackendDeclaration): Promise<BackendStatus> {
    const status = await this.workers.probe(backend, await this.context(backend));
    return status.installed ? status : { ...status, detail: this.obstacle()?.message ?? status.detail };
  }

  private async *change(
    name: string,
    action: "install" | "uninstall",
    signal?: AbortSignal,
  ): AsyncGenerator<string> {
    const backend = await this.get(name);
    const context = await this.context(backend);
    if (this.changing.has(name)) {
      throw new BerthError(
        "conflict",
        `The backend ${name} is being installed or removed. Wait for that to end.`,
      );
    }
    const obstacle = action === "install" && this.obstacle();
    if (obstacle) throw obstacle;
    this.changing.add(name);
    try {
      yield* this.workers.change(backend, action, context, signal);
    } finally {
      this.changing.delete(name);
      await this.forget(name);
    }
  }

  /** For a backend whose engine or options have changed. */
  async forget(name: string): Promise<void> {
    this.statuses.delete(name);
    await this.workers.forget(name);
  }

  private async plugin(name: string): Promise<Plugin> {
    const entry = join(homePaths(this.config.home).plugins, name, "plugin.js");
    const stats = await stat(entry).catch(() => undefined);
    const stamp = `${stats?.ino}:${stats?.ctimeMs}`;
    let known = this.plugins.get(name);
    if (known?.stamp !== stamp) {
      known = { stamp, plugin: this.declare(name, entry, stamp) };
      this.plugins.set(name, known);
    } else if ((this.retryAt.get(name) ?? Number.POSITIVE_INFINITY) < Date.now()) {
      // No request waits for this, as a plugin that hangs would hold up every one.
      const [broken, plugin] = [known, this.declare(name, entry, stamp)];
      plugin.then(() => Object.assign(broken, { plugin })).catch(() => undefined);
    }
    return known.plugin;
  }

  private async declare(name: string, entry: string, revision: string): Promise<Plugin> {
    this.retryAt.delete(name);
    try {
      if (this.builtins.some((backend) => backend.name === name)) {
        throw new Error(`The plugin "${name}" has the name of a built-in backend.`);
      }
      await this.forget(name);
      const declaration = await this.open(name, entry);
      if (declaration.name === name) return { ...declaration, revision };
      throw new Error(`The plugin in the folder "${name}" calls itself "${declaration.name}".`);
    } catch (error) {
      // That is no fault of the plugin's, so the next request declares it anew.
      if (isOutOfFiles(error) && this.plugins.delete(name)) throw error;
      this.retryAt.set(name, Date.now() + BROKEN_PLUGIN_MS);
      const cause = messageOf(error);
      const advice = `Add it again, or run "berth plugin rm ${name}".`;
      return { name, problem: [cause, advice].join(cause.includes("\n") ? "\n" : " ") };
    }
  }

  private async open(name: string, entry: string): Promise<BackendDeclaration> {
    const needs = (await originOf(this.config.home, name))?.needs;
    if (needs) return { ...(await this.workers.open({ name, entry, needs })), needs };
    if (this.config.sandbox.mode === "required") return this.workers.declare({ name, entry });
    const declaration = await this.workers.open({ name, entry });
    // It was copied in by hand, and so has started unconfined.
    if (declaration.needs) await this.workers.pool.discard(name);
    return declaration;
  }
}
