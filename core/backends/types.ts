import type {
  BackendStatus,
  Conversion,
  KnownArchitectures,
  Needs,
  OptionSpecs,
  Platform,
} from "../../sdk/index.ts";

/** The data that a backend declares, without its code. */
export interface BackendDeclaration {
  name: string;
  description: string;
  formats: {
    name: string;
    priority: number;
    projector: boolean;
    detects: boolean;
    converts?: Conversion;
    architectures?: KnownArchitectures;
  }[];
  platforms?: Platform[];
  options: OptionSpecs;
  draftModels: boolean;
  /** Whether an install brings its engine. One that unpacks itself is already here, and an install only adds to it. */
  installable: boolean;
  installSize?: string;
  probes: boolean;
  needs?: Needs;
  /** The entry file of an added plugin; a built-in one has none. */
  entry?: string;
  /** Changes when an added plugin is replaced. */
  revision?: string;
}

/** How far a worker is held in. `detail` names the mechanism and what it leaves open, or why there is none. */
export interface Protection {
  state: "confined" | "partial" | "unconfined";
  detail: string;
}

/** Every backend, built in or added. Their code runs only in workers. */
export interface Backends {
  /** Sees plugins added or removed since the last call. `broken` lists those that cannot be loaded. */
  list(): Promise<{ usable: BackendDeclaration[]; broken: { name: string; problem: string }[] }>;
  status(name: string): Promise<BackendStatus>;
  /** What a worker started now would have. Ask for the status first, since that tries the sandbox. */
  protection(backend: BackendDeclaration): Protection;
  install(name: string, signal: AbortSignal): AsyncIterable<string>;
  uninstall(name: string): Promise<void>;
}
