import type { KnownArchitectures } from "../spec/gguf/obstacles.ts";
import type { FileRole } from "../spec/paths.ts";
import type { Cluster, Rank } from "./cluster.ts";
import type { Capability, Engine } from "./engine.ts";
import type { Sampling } from "./request.ts";

export type { KnownArchitectures };

export const CONTRACT_VERSION = 1;

export type Platform = "darwin-arm64" | "darwin-x64" | "linux-arm64" | "linux-x64";

export type { FileRole };

export interface ModelFile {
  /** Relative to the model's directory, with forward slashes. */
  path: string;
  role: FileRole;
  size: number;
  /** The file's own `sha256:…`, unless it came out of an archive. */
  digest?: string;
}

/** A model as read-only files on disk. Shards are listed in order. */
export interface Model {
  /** The digest of its manifest. */
  id: string;
  name: string;
  /** `gguf`, `safetensors`, `mlx`, `dduf`, `diffusers` (a folder), or a plugin's own. */
  format: string;
  directory: string;
  files: ModelFile[];
}

export interface FormatSupport {
  name: string;
  /** Among installed backends for one format the highest wins. The default is 0. */
  priority?: number;
  /** Whether it uses a model's image projector; such a backend is preferred for a model that has one. */
  projector?: boolean;
  /** For GGUF: a model of any other architecture goes to the next backend. Left out, it may know any. */
  architectures?: KnownArchitectures;
  /** Recognises a model whose artifact does not say what format it is. */
  detect?(model: Model): boolean | Promise<boolean>;
  /** Set if the backend's `convert` hook must first turn such a model into another format. */
  converts?: Conversion;
}

export interface Conversion {
  /** The format of what `convert` writes. */
  to: string;
  /** Raise it to have models converted again. */
  revision: number;
  /** Whether `convert` honours `headersOnly`. Then only a load converts weights; a listing or a plan does not. */
  headersOnly?: boolean;
}

export type OptionValue = string | number | boolean;

export interface OptionSpec {
  type: "string" | "integer" | "number" | "boolean";
  description: string;
  default?: OptionValue;
  choices?: readonly string[];
  /** A regular expression that a whole string value must match. */
  pattern?: string;
  min?: number;
  max?: number;
  /** Runtime flags that set it, such as `--flash-attn`. A flag that starts `--no-` sets false. */
  flags?: readonly string[];
  /** Only the config file may set it. Mark every option that names a file, an address or a program. */
  trusted?: boolean;
  /** It places a model on GPUs, so among backends that have it, one that has found a GPU is preferred. */
  placesOnGpu?: boolean;
}

export type OptionSpecs = Readonly<Record<string, OptionSpec>>;

type ValueOf<Spec extends OptionSpec> = Spec extends { choices: readonly (infer Choice)[] }
  ? Choice
  : { string: string; integer: number; number: number; boolean: boolean }[Spec["type"]];

export type OptionValues<Specs extends OptionSpecs = OptionSpecs> = {
  readonly [Name in keyof Specs]: Specs[Name] extends { default: OptionValue }
    ? ValueOf<Specs[Name]>
    : ValueOf<Specs[Name]> | undefined;
};

/** What every hook is given. Hooks run in a worker process, whose output goes to the daemon's log. */
export interface BackendContext<Specs extends OptionSpecs = OptionSpecs> {
  platform: Platform;
  /** A folder that belongs to this backend, for whatever it installs. In the sandbox only `install` writes it. */
  dataDirectory: string;
  /** A folder that every hook may write, and that the user may empty at any time. Berth always gives it. */
  cacheDirectory?: string;
  /** Checked against the backend's declared options, with defaults filled in. */
  options: OptionValues<Specs>;
  signal: AbortSignal;
}

export interface ModelContext<Specs extends OptionSpecs = OptionSpecs> extends BackendContext<Specs> {
  model: Model;
  /** A smaller model to speculate with. Given only to a backend that declares `draftModels`. */
  draft?: { model: Model; maxTokens?: number; minProbability?: number };
}

export interface ConvertContext<Specs extends OptionSpecs = OptionSpecs> extends ModelContext<Specs> {
  /** An empty folder for the converted model. The source's template, licence, projector and adapters are added. */
  outputDirectory: string;
  /** Write files of the real sizes, with holes for weights. The source's weights may be holes too. */
  headersOnly?: boolean;
  /** From `berth package --quantize`, for a backend that converts to GGUF. The model may be GGUF already. */
  quantization?: string;
  /** From `berth package --adapter`, likewise. Refuse it if it does not fit, and convert it if it is not GGUF. */
  adapter?: Model;
  /** In any unit. Shows users a bar, and tells Berth that the work has not hung. */
  onProgress(done: number, total: number): void;
}

/** How far a long piece of work has come, in any unit. It is over once `done` reaches `total`. */
export interface Progress {
  /** `prompt` covers all the input that is being read now, of every request. */
  phase: "load" | "prompt";
  done: number;
  total: number;
}

export interface LoadContext<Specs extends OptionSpecs = OptionSpecs> extends ModelContext<Specs> {
  /** Tokens that one request may use. */
  contextSize: number;
  /** Requests to run at once. */
  slots: number;
  /** Left out, the engine decides. */
  threads?: number;
  /** What the scheduler set aside for this model. */
  memory: { ramBytes: number; vramBytes: number };
  /** What the backend's `plan` hook answered for this load. Left out, the engine places the model itself. */
  plan?: MemoryPlan;
  /** Set when Berth has started the other machines of the backend's `cluster`. */
  rank?: Rank;
  /**
   * Where prompt state may outlive the process; left out when that is off. All models share the cap.
   * Keep an entry's files under `directory/<hex of the model ID>/`, named alike up to the first dot.
   * Start each name with the first 16 hex digits of the SHA-256 of its `cacheScope` and a dash, or it goes
   * whenever any API key is revoked. Files that end in `.partial` are deleted when the daemon starts.
   */
  promptCache?: { directory: string; maxBytes: number };
  /** Call it during `load` for each slower path taken, with a sentence. The log and `berth doctor` show it. */
  onFallback?(sentence: string): void;
  /** Shows users a bar, and tells Berth that a silent engine has not hung. It may be called after `load` too. */
  onProgress?(progress: Progress): void;
}

export interface Accelerator {
  name: string;
  totalBytes: number;
  freeBytes: number;
  /** Whether it shares the machine's RAM, as on Apple silicon. */
  unified: boolean;
  /** Of one that does: memory that firmware has set aside for it, which is used first and is no part of the RAM. */
  reservedBytes?: number;
}

/** One GPU. */
export interface Device extends Accelerator {
  /** Backends that see the same GPU must agree on it: the PCI address, as `0000:01:00.0`, where there is one. */
  id: string;
}

export interface BackendStatus {
  installed: boolean;
  version?: string;
  /** What is missing, or what is worth knowing. */
  detail?: string;
  /** For the user, in whole sentences: this machine has a GPU that goes unused or is used slowly, and what to do. */
  gpuWarning?: string;
  /** Each slower path that every model will take here, as a sentence. `berth doctor` shows them. */
  fallbacks?: string[];
  accelerator?: Accelerator;
  /** Each GPU that a model could use, with what is free now. Without `plan`, models are sized for the first. */
  devices?: Device[];
}

/** What can be told about a model from its files, without loading it. */
export interface ModelDescription {
  capabilities: Capability[];
  /** The longest context it was trained for. */
  contextLength?: number;
  embeddingLength?: number;
  chatTemplate?: string;
  /** For the user, in whole sentences: chats will not be written as the model expects, and what to do. */
  templateWarning?: string;
  /** The same for a template that works, but whose calls or reasoning the engine cannot read. */
  formatWarning?: string;
  /** How the engine samples when nothing else is set. Berth only reports it. */
  sampling?: Sampling;
}

/** A load needs `fixedBytes + bytesPerToken × contextSize × slots`. */
export interface MemoryEstimate {
  fixedBytes: number;
  bytesPerToken: number;
  /** `split` fills the accelerator first and keeps the rest in RAM. With no accelerator, all mean RAM. */
  placement: "ram" | "accelerator" | "split";
}

export interface PlanContext<Specs extends OptionSpecs = OptionSpecs> extends ModelContext<Specs> {
  /** Sizes that someone set, which the plan must keep. */
  contextSize?: number;
  slots?: number;
  /** When no size is set: the window to aim for, and the least that will do. */
  contextGoal: number;
  minContextSize: number;
  /** The RAM that the model may take, what it puts on a unified device included. */
  ramBytes: number;
  /** The GPUs that `probe` reported. `freeBytes` counts in what Berth can free by unloading other models. */
  devices: Device[];
}

/** The size and place of a load. */
export interface MemoryPlan {
  contextSize: number;
  slots: number;
  /** Set when the slots share room for this many tokens, instead of each having `contextSize`. */
  sharedTokens?: number;
  /** What it takes apart from its devices. */
  ramBytes: number;
  /** `name` is for people, such as `CUDA0`. */
  devices: { id: string; name: string; bytes: number; layers?: number }[];
  cpuLayers?: number;
  /** How many of the layers on a GPU keep their experts in RAM. */
  expertLayersInRam?: number;
  /** Any JSON that `load` needs. */
  details?: unknown;
}

/** A path or a name, or the value that config.yaml gives one of the backend's options. */
export type Named = string | { readonly option: string };

/**
 * What a backend needs beyond what the sandbox gives every one: its model, its own folders, the system's
 * libraries and the GPU. Paths are absolute or start with `~/`.
 */
export interface Needs {
  readonly read?: readonly Named[];
  readonly write?: readonly Named[];
  /** Programs, by path or on the PATH, that may be installed outside the system's folders. */
  readonly programs?: readonly Named[];
  /** Any connection, always or whenever config.yaml sets the option. */
  readonly network?: boolean | { readonly option: string };
  /** How it reaches a server that it starts. The default is `socket`; `none` spares a process on Linux. */
  readonly server?: "none" | "socket" | "port";
  /** `LoadContext.promptCache`, which holds the prompts of every model. */
  readonly promptCache?: boolean;
  /** `probe` fills `dataDirectory` on first use. It then runs once in a worker that may, and that sees no model. */
  readonly unpacks?: boolean;
}

/** A plugin's default export. */
export interface Backend<Specs extends OptionSpecs = OptionSpecs> {
  readonly apiVersion: typeof CONTRACT_VERSION;
  /** Lower-case letters, digits, dots and hyphens. It appears in URLs. */
  readonly name: string;
  readonly description: string;
  readonly formats: readonly FormatSupport[];
  /** Left out, it runs anywhere. */
  readonly platforms?: readonly Platform[];
  readonly options?: Specs;
  readonly draftModels?: boolean;
  /** How much of the disk `install` takes, such as `about 6 GB`. Users are told before they install it. */
  readonly installSize?: string;
  /** With this, even empty, the backend runs in the sandbox. Left out, it has all of the user's rights. */
  readonly needs?: Needs;

  /** Left out, the backend is always ready. It also runs ahead of a load, so it may warm things up. */
  probe?(context: BackendContext<Specs>): Promise<BackendStatus>;
  /** Yields a line of progress at a time. It must be safe to interrupt and to repeat. */
  install?(context: BackendContext<Specs>): AsyncIterable<string>;
  uninstall?(context: BackendContext<Specs>): Promise<void>;
  /**
   * Runs once for each model of a format that `converts`, in a worker of its own. The hooks below are given the
   * result in place of the model. Fail with `unsupported_setting` for a model that another backend may yet run.
   */
  convert?(context: ConvertContext<Specs>): Promise<void>;
  /** Berth remembers the result for each model and set of options. */
  describe?(context: ModelContext<Specs>): Promise<ModelDescription>;
  /** Left out, the size of the model's files in RAM. Remembered like `describe`. */
  estimate?(context: ModelContext<Specs>): Promise<MemoryEstimate>;
  /**
   * Sizes a load in place of `estimate`. If nothing fits, it returns its smallest plan, and Berth refuses with
   * the numbers. The answer is remembered across restarts, so it must follow from the context alone.
   */
  plan?(context: PlanContext<Specs>): Promise<MemoryPlan>;
  load(context: LoadContext<Specs>): Promise<Engine>;
  /** Asked before each load on a Berth that has nodes. Undefined keeps the model on this machine. */
  cluster?(context: LoadContext<Specs>): Promise<Cluster | undefined>;
  /** Starts a node's part of a `cluster`. It must not wait for the head, whose `load` comes after it. */
  loadRank?(context: LoadContext<Specs> & { rank: Rank }): Promise<Pick<Engine, "failed" | "close">>;
}

/** Gives each hook the types of the options that the backend declares. */
export function defineBackend<const Specs extends OptionSpecs = Record<never, never>>(
  backend: Backend<Specs>,
): Backend {
  return backend as Backend;
}
