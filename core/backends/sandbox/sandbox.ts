import { join } from "node:path";
import type { Model } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import type { Config } from "../../config/types.ts";
import type { Protection } from "../types.ts";
import type { BackendSource } from "../worker/protocol.ts";
import { Enclosure } from "./enclosure.ts";
import { backendFolders, policyFor, type Role, real, socketsOf } from "./policy.ts";
import { type Mechanism, systemMechanism } from "./system.ts";

/** Where GPU drivers and Python libraries keep what they compile, under the backend's cache folder. */
const CACHE_VARIABLES = {
  XDG_CACHE_HOME: "",
  CUDA_CACHE_PATH: "cuda",
  DENO_DIR: "deno",
  FLASHINFER_WORKSPACE_BASE: "flashinfer",
  MIOPEN_USER_DB_PATH: "miopen",
  MIOPEN_CUSTOM_CACHE_DIR: "miopen",
  TORCHINDUCTOR_CACHE_DIR: "inductor",
  TRITON_HOME: "triton",
};

/** How a worker is to be started. */
export interface Confinement {
  protection: Protection;
  enclosure?: Enclosure;
}

export function unconfined(detail: string): Confinement {
  return { protection: { state: "unconfined", detail } };
}

/** Decides, from the settings, the system and a backend's needs, whether its workers are confined. */
export class Sandbox {
  private found?: Mechanism | string;
  /** The backends that run unconfined because they failed a trial, with the reason. */
  readonly lifted = new Map<string, string>();

  constructor(
    private readonly config: Config,
    private readonly findMechanism = systemMechanism,
  ) {}

  /** The protection that a worker started now would have. It fails where `required` cannot be met. */
  protection(backend: BackendSource, role: Role = "serve"): Protection {
    const mechanism = this.mechanismFor(backend);
    if (typeof mechanism === "string") return unconfined(mechanism).protection;
    const sockets = socketsOf(this.config, backend, role);
    const open = [
      ...(sockets === "any" ? ["the network and local sockets"] : []),
      ...mechanism.gaps(sockets),
    ];
    if (open.length === 0) return { state: "confined", detail: mechanism.name };
    return { state: "partial", detail: `${mechanism.name}; left open: ${open.join(", ")}` };
  }

  confines(backend: BackendSource): boolean {
    return typeof this.mechanismFor(backend) !== "string";
  }

  /** Whether a failure in the sandbox may be tried again outside it. */
  mayLift(backend: BackendSource): boolean {
    return this.config.sandbox.mode === "auto" && this.confines(backend);
  }

  confine(
    backend: BackendSource,
    role: Role,
    models: readonly Model[] = [],
    outputDirectory?: string,
  ): Confinement {
    const protection = this.protection(backend, role);
    const mechanism = this.mechanismFor(backend);
    if (typeof mechanism === "string") return { protection };
    const { home } = this.config;
    const { cacheDirectory } = backendFolders(home, backend.name);
    // What a model's worker has compiled must never run in one that may change the engine.
    const caches = Object.entries(role === "serve" ? CACHE_VARIABLES : {}).map(([name, folder]) => [
      name,
      join(cacheDirectory, folder),
    ]);
    const policy = policyFor(this.config, backend, role, models);
    if (outputDirectory) policy.write.push(...real([outputDirectory]));
    return { protection, enclosure: new Enclosure(mechanism, policy, home, Object.fromEntries(caches)) };
  }

  /** Or the reason that the backend has none. */
  private mechanismFor({ name, needs }: BackendSource): Mechanism | string {
    const { mode } = this.config.sandbox;
    if (mode === "off") return "the sandbox setting is off";
    if (needs) this.found ??= this.findMechanism();
    const mechanism = (needs && this.found) ?? "it does not declare its needs";
    if (typeof mechanism !== "string") return this.lifted.get(name) ?? mechanism;
    if (mode === "auto") return mechanism;
    throw new BerthError(
      "backend_unavailable",
      `The sandbox is required, and the backend ${name} cannot be confined: ${mechanism}. To run it all the same, set "sandbox: auto" in config.yaml.`,
    );
  }
}
