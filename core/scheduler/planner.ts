import { join } from "node:path";
import type { BackendStatus, LoadContext, Model, ModelDescription } from "../../sdk/index.ts";
import { BerthError } from "../../spec/errors.ts";
import { defined } from "../../spec/objects.ts";
import { ableBackends, type Choice, notInstalled, rankBackends } from "../backends/choice.ts";
import { type ConvertedModels, conversionOf } from "../backends/conversion/converted-models.ts";
import type { BackendRegistry } from "../backends/registry.ts";
import type { BackendDeclaration } from "../backends/types.ts";
import type { Sent } from "../backends/worker/protocol.ts";
import { homePaths } from "../config/home.ts";
import type { Config } from "../config/types.ts";
import { cpuQuota, PLATFORM } from "../runtime/machine.ts";
import { storedName } from "../store/names.ts";
import type { Bundle, ModelDefaults, Store, StoredModel } from "../store/types.ts";
import { Allotter } from "./allotter.ts";
import { Answers } from "./answers.ts";
import {
  grownWindow,
  type MachineMemory,
  type Resident,
  type Shape,
  SOME_GPU,
  usedOn,
  type Wish,
} from "./memory-plan.ts";
import type { Aliases } from "./settings/aliases.ts";
import { type EffectiveSettings, effectiveSettings } from "./settings/effective.ts";
import type { ModelSettings, SettingsStore } from "./settings/model-settings.ts";
import { identityOf, Sizer } from "./sizer.ts";
import type { LoadedModel, Target } from "./types.ts";

/** Everything that is decided about a request's model before it is loaded. */
export interface LoadPlan {
  /** As the request spelled it. */
  name: string;
  stored: StoredModel;
  defaults: ModelDefaults;
  settings: EffectiveSettings;
  keepAliveMs: number;
  backend: BackendDeclaration;
  reason: string;
  description: ModelDescription;
  shape: Shape;
  /** What it and the other loaded models may take together. */
  capacity: MachineMemory;
  /** A loaded model serves the request if its signature is the same and its window is at least this. */
  minContextSize: number;
  signature: string;
  /** If its backend converts the model, these files may hold only headers. `Planner.withWeights` converts the rest. */
  context: Sent<LoadContext>;
  /** The model and its draft as they are stored. */
  sources: { model: Model; draft?: Model };
}

/** A model that is loaded, loading or leaving. */
export interface Loaded extends Resident {
  plan: LoadPlan;
  state: LoadedModel["state"];
  serves(plan: Pick<LoadPlan, "signature" | "minContextSize">): boolean;
}

/** What a plan is made from: a stored model, or the headers of one that is not here. */
interface Source extends Bundle {
  saved: ModelSettings;
  /** The context size that its artifact records. */
  recordedContext?: number;
  isRemote?: boolean;
}

/** `preview` is the model as this backend is given it. */
type Installed = Choice & { status: BackendStatus; preview: Model };
type Sized = Omit<LoadPlan, "stored">;

/** Turns a model's name into a plan: its files, settings, backend and size. */
export class Planner {
  readonly allotter: Allotter;
  private readonly sizer: Sizer;
  readonly threads: number | undefined;

  constructor(
    private readonly config: Config,
    private readonly store: Store,
    private readonly backends: BackendRegistry,
    readonly converted: ConvertedModels,
    private readonly settings: SettingsStore,
    private readonly aliases: Aliases,
    private readonly loaded: () => Loaded[],
  ) {
    this.sizer = new Sizer(backends, new Answers(join(config.home, "cache", "plans")));
    this.allotter = new Allotter(config.memoryLimitBytes, backends, this.sizer, loaded);
    this.threads = config.threads ?? cpuQuota();
  }

  get capacity(): MachineMemory {
    return this.allotter.capacity;
  }

  /** A stored name wins over an alias, and an alias over a model from Ollama's library. */
  async find(name: string): Promise<StoredModel | undefined> {
    const alias = await this.aliases.resolve(name);
    if (alias === undefined) return this.store.find(await storedName(this.store, name));
    return (await this.store.find(name).catch(() => undefined)) ?? this.store.get(alias);
  }

  async get(name: string): Promise<StoredModel> {
    return (await this.find(name)) ?? this.store.get(name);
  }

  /** `failed` is a shape of this model that could not be allocated, so the plan must be smaller. */
  async plan(target: Target, failed?: Shape): Promise<LoadPlan> {
    const stored = await this.get(target.model);
    const saved = (await this.settings.find(target.model, stored))?.settings ?? {};
    const source = {
      ...(await this.store.bundle(stored)),
      saved,
      recordedContext: stored.summary.context_size,
    };
    return { ...(await this.planFrom(source, target, failed)), stored };
  }

  /** The plan with models that can be loaded. Those that its backend converts are converted now, if they never were. */
  async withWeights(plan: LoadPlan): Promise<LoadPlan> {
    const { backend, context, sources } = plan;
    const model = await this.converted.whole(backend, sources.model);
    const draft = context.draft &&
      sources.draft && { ...context.draft, model: await this.converted.whole(backend, sources.draft) };
    return { ...plan, context: { ...context, model, draft } };
  }

  /** The plan that a model would get if it were stored. Its files need hold only their headers. */
  async foresee(model: Model): Promise<Sized> {
    const saved = (await this.settings.find(model.name, undefined))?.settings ?? {};
    return this.planFrom({ model, defaults: {}, saved, isRemote: true }, { model: model.name, fresh: true });
  }

  /** Refuses settings that no backend for the model would take. The model need not be stored yet. */
  async check(stored: StoredModel | undefined, saved: ModelSettings): Promise<void> {
    const { wishes } = effectiveSettings(saved);
    let backend: BackendDeclaration | undefined;
    if (stored)
      backend = (await this.rank((await this.store.bundle(stored)).model, saved, wishes)).choices[0]?.backend;
    else {
      const candidates = saved.backend
        ? [await this.backends.get(saved.backend)]
        : (await this.backends.list()).usable;
      [backend] = ableBackends({ wishes, hasDraft: saved.draft !== undefined }, candidates);
    }
    if (backend) await this.backends.context(backend, wishes);
  }

  private async rank(
    found: Model,
    saved: ModelSettings,
    wishes: EffectiveSettings["wishes"],
    requested?: string,
  ): Promise<{ model: Model; choices: Choice[] }> {
    const { usable, broken } = await this.backends.list();
    const named = broken.find(({ name }) => name === (requested ?? saved.backend));
    if (named) throw new BerthError("engine_failed", named.problem);
    const format =
      found.format === "unknown" ? ((await this.backends.detect(found, usable)) ?? "unknown") : found.format;
    try {
      const choices = rankBackends({
        backends: usable,
        platform: PLATFORM,
        format,
        architecture: await this.sizer.architectureOf(found),
        hasProjector: found.files.some(({ role }) => role === "projector"),
        hasDraft: saved.draft !== undefined,
        wishes,
        requested,
        configured: saved.backend,
      });
      return { model: { ...found, format }, choices };
    } catch (error) {
      if (!BerthError.is(error, "backend_unavailable") || broken.length === 0) throw error;
      const problems = broken.map(({ problem }) => problem).join(" ");
      throw new BerthError(
        "backend_unavailable",
        `No working backend reads the format "${format}". ${problems}`,
      );
    }
  }

  private async planFrom(source: Source, target: Target, failed?: Shape): Promise<Sized> {
    const { wishes, projector = true } = effectiveSettings(source.saved);
    const files = source.model.files.filter(({ role }) => projector || role !== "projector");
    const { model, choices } = await this.rank(
      { ...source.model, files },
      source.saved,
      wishes,
      target.backend,
    );
    const placed = choices.some(({ backend }) => placesOnGpu(backend, wishes));
    let refusal: BerthError | undefined;
    for (const choice of await this.installed(target.model, { ...source, model }, choices, placed)) {
      try {
        const planOn = (on: Installed): Promise<Sized> =>
          this.planOn(on, { ...source, model }, target, failed);
        return (
          (!placed && (await this.onAnotherGpu(choice, choices, model, planOn))) || (await planOn(choice))
        );
      } catch (error) {
        // Flags that place a model may name what only another backend has, such as a ROCm device.
        if (!placed || !BerthError.is(error)) throw error;
        refusal ??= error;
      }
    }
    throw refusal;
  }

  /** Where `best` has no GPU, the plan of a later choice that has one, and that prompts the model rightly. */
  private async onAnotherGpu(
    best: Installed,
    choices: readonly Choice[],
    model: Model,
    planOn: (choice: Installed) => Promise<Sized>,
  ): Promise<Sized | undefined> {
    const { name } = best.backend;
    const isPlacedByConfig = placesOnGpu(best.backend, {
      options: this.config.backends[name] ?? {},
      flags: [],
    });
    if (best.status.accelerator || isPlacedByConfig) return undefined;
    for (const { backend } of choices.slice(
      choices.findIndex((choice) => choice.backend.name === name) + 1,
    )) {
      const status = !conversionOf(backend, model.format) && (await this.backends.statusWithGpu(backend));
      if (!status) continue;
      const reason = `it has a GPU here, and ${name} has none`;
      const plan = await planOn({ backend, reason, status, preview: model }).catch(() => undefined);
      if (plan && usedOn(plan.shape.memory, SOME_GPU) > 0 && !plan.description.templateWarning) return plan;
    }
    return undefined;
  }

  /** The best installed backend. For a model that is `placed` on GPUs, all of them, those with a GPU first. */
  private async installed(
    name: string,
    source: Source,
    choices: Choice[],
    placed: boolean,
  ): Promise<Installed[]> {
    const { model } = source;
    // Looking for the backends that are not installed takes a process each, which a request should not wait for.
    const isLoadedOn = ({ backend }: Choice): boolean =>
      conversionOf(backend, model.format) !== undefined &&
      this.loaded().some(({ plan }) => plan.stored.id === model.id && plan.backend.name === backend.name);
    const found: Installed[] = [];
    const unconverted: string[] = [];
    let missing: BerthError | undefined;
    for (const choice of choices.toSorted((a, b) => Number(isLoadedOn(b)) - Number(isLoadedOn(a)))) {
      const status = await this.backends.status(choice.backend.name);
      try {
        if (status.installed) found.push({ ...choice, status, preview: await this.preview(choice, source) });
        else {
          const refusal = this.backends.obstacle() ?? notInstalled(name, choice, status.detail);
          if (conversionOf(choice.backend, model.format)) unconverted.push(refusal.message);
          else missing ??= refusal;
        }
      } catch (error) {
        if (!BerthError.is(error, "unsupported_setting")) throw error;
        unconverted.push(error.message);
      }
      if (found.length > 0 && !placed) break;
    }
    if (found.length === 0) {
      if (missing && unconverted.length === 0) throw missing;
      throw new BerthError("backend_unavailable", [...unconverted, missing?.message ?? []].flat().join(" "));
    }
    const [best] = found;
    if (best && !best.status.accelerator)
      found.sort((a, b) => Number(!a.status.accelerator) - Number(!b.status.accelerator));
    const reason = `${best?.backend.name} cannot place it as its settings ask`;
    return found.map((choice) => (choice === best ? choice : { ...choice, reason }));
  }

  private async preview({ backend }: Choice, { model, isRemote }: Source): Promise<Model> {
    const conversion = conversionOf(backend, model.format);
    if (!isRemote || !conversion || conversion.headersOnly) return this.converted.preview(backend, model);
    throw new BerthError(
      "invalid_request",
      `It cannot be sized before it is pulled, since ${backend.name} converts it.`,
    );
  }

  private async planOn(choice: Installed, source: Source, target: Target, failed?: Shape): Promise<Sized> {
    const { backend, reason, status, preview: model } = choice;
    const { defaults, saved, recordedContext } = source;
    const settings = effectiveSettings(saved);
    const sources = {
      model: source.model,
      draft: saved.draft && (await this.store.bundle(await this.store.get(saved.draft.model))).model,
    };
    const draft = sources.draft && {
      ...saved.draft,
      ...defined({ maxTokens: settings.draftTokens, minProbability: settings.draftProbability }),
      model: await this.converted.preview(backend, sources.draft),
    };
    const context = { ...(await this.backends.context(backend, settings.wishes)), model, draft };
    const subject = { backend, version: status.version, context };
    const description = await this.sizer.describe(subject);

    const trainedContext = description.contextLength ?? recordedContext;
    const packaged = defaults.contextSize ?? recordedContext;
    const wish: Wish = {
      name: target.model,
      trainedContext,
      contextSize: settings.contextSize ?? this.config.contextSize,
      slots: settings.slots ?? this.config.slots,
      sizedByFlags: settings.sizedByFlags,
      // Packaging records the trained length by default, so only another length was someone's choice.
      contextGoal: settings.contextGoal ?? (packaged === trainedContext ? undefined : packaged),
      minContextSize: target.minContextSize,
    };
    const threads = settings.threads ?? this.threads;
    const signature = JSON.stringify([
      identityOf(subject),
      status.version,
      wish.contextSize,
      wish.contextGoal,
      wish.slots,
      threads,
    ]);
    const minContextSize = grownWindow(wish).needed;

    const current = this.loaded().find((other) => other.serves({ signature, minContextSize }))?.plan.shape;
    const staying = this.loaded()
      .filter(({ stays, plan }) => stays && plan.stored.id !== source.model.id)
      .map(({ memory }) => memory);
    const isLoading = target.fresh === true && !current;
    const { shape, capacity } = await this.allotter.allot({
      subject,
      status,
      wish,
      isLoading,
      current,
      failed,
      staying,
    });
    const { ramBytes, vramBytes } = shape.memory;
    return {
      ...{ name: target.model, defaults, settings, backend, reason, description, shape, signature, sources },
      keepAliveMs: saved.keepAliveMs ?? this.config.keepAliveMs,
      capacity,
      minContextSize: Math.min(minContextSize, shape.contextSize),
      context: {
        ...context,
        ...shape,
        memory: { ramBytes, vramBytes },
        threads,
        promptCache: this.promptCache(backend),
      },
    };
  }

  private promptCache({ needs }: BackendDeclaration): LoadContext["promptCache"] {
    if (needs && !needs.promptCache) return undefined;
    const { enabled, maxBytes } = this.config.promptCache;
    return enabled && maxBytes > 0
      ? { directory: homePaths(this.config.home).promptCache, maxBytes }
      : undefined;
  }
}

function placesOnGpu({ options }: BackendDeclaration, wishes: EffectiveSettings["wishes"]): boolean {
  return Object.entries(options).some(
    ([name, spec]) =>
      spec.placesOnGpu &&
      (name in wishes.options || wishes.flags.some(({ flag }) => spec.flags?.includes(flag))),
  );
}
