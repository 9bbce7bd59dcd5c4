import { readdirSync } from "node:fs";
import { join } from "node:path";
import { Binder, type Functions, type Koffi, openKoffi, type Pointer } from "../../shared/native/ffi.ts";
import { CONSTANTS, FUNCTIONS, POINTERS, STRUCTS, SYSTEM_FUNCTIONS } from "./declarations.ts";
import { type Kernels, openKernels } from "./kernels.ts";
import { RELEASE } from "./release.ts";

type LibraryName = keyof typeof FUNCTIONS;
type Declared = (typeof FUNCTIONS)["ggml-base"] &
  (typeof FUNCTIONS)["ggml"] &
  (typeof FUNCTIONS)["llama"] &
  typeof SYSTEM_FUNCTIONS;

/** One prebuilt copy of llama.cpp, on disk. */
export interface Build {
  name: string;
  directory: string;
  /** The path of koffi's addon, through which the libraries are called. */
  koffi: string;
  /** A GPU backend from another folder, for when the build's own finds no device. */
  extraBackend?: string;
  /** Defaults for variables that llama.cpp reads as it starts. */
  environment: Record<string, string>;
  gpu: boolean;
}

/** llama.cpp's libraries, open in this process. */
export interface Library {
  /** The C functions, by their own names. */
  c: Functions<Declared, typeof STRUCTS>;
  koffi: Koffi;
  binder: Binder<typeof STRUCTS>;
  kernels: Kernels | undefined;
  /** A `ggml_log_callback` for the daemon's log, which `attempt` listens to. */
  logger: Pointer;
  /** Runs a call that answers a failure with null, and throws what `explain` makes of llama.cpp's log. */
  attempt<Result>(call: () => Promise<Result | null>, explain: (reason: string) => Error): Promise<Result>;
  /** Likewise, for a call that is only a trial: nothing of it reaches the daemon's log. */
  quietly<Result>(call: () => Result | null, explain: (reason: string) => Error): Result;
}

/** The first errors hold the cause; later ones only repeat that the step failed. */
const ERRORS_KEPT = 2;

/** A file's name also holds the build and the release, as in `libllama.vulkan.v0.9.0.so`. */
export function libraryFile(directory: string, name: LibraryName): string {
  const file = readdirSync(directory).find((candidate) => candidate.startsWith(`lib${name}.`));
  if (file === undefined) throw new Error(`lib${name} is missing from ${directory}`);
  return join(directory, file);
}

export function openLibrary(build: Build, kernelsFolder: string | undefined): Library {
  const koffi = openKoffi(build.koffi);
  const binder = new Binder(koffi, STRUCTS);
  const system = binder.bind(koffi.load(null), SYSTEM_FUNCTIONS);
  for (const [name, value] of Object.entries(build.environment)) system.setenv(name, value, 0);
  checkRelease(koffi, build);
  const functions = Object.entries(FUNCTIONS).map(([name, signatures]) =>
    binder.bind(koffi.load(libraryFile(build.directory, name as LibraryName)), signatures, RELEASE.symbols),
  );
  const c: Library["c"] = Object.assign({}, system, ...functions);
  const log = followLog({ c, binder });
  const attachKernels = kernelsFolder === undefined ? undefined : openKernels(koffi, kernelsFolder);
  c.ggml_backend_load_all_from_path(build.directory);
  if (build.extraBackend) c.ggml_backend_load(build.extraBackend);
  if (c.ggml_backend_dev_by_type(CONSTANTS.GGML_BACKEND_DEVICE_TYPE_.cpu) === null) {
    throw new Error(`no backend in ${build.directory} suits this CPU`);
  }
  const kernels = attachKernels?.(cpuFunction(c, "ggml_threadpool_new"));
  c.llama_backend_init();
  return { c, koffi, binder, kernels, ...log };
}

/** Another release's libraries would load without complaint, and then read every struct wrongly. */
function checkRelease(koffi: Koffi, { directory }: Build): void {
  const version: string = koffi.load(libraryFile(directory, "llama")).func("const char *llama_version()")();
  const found = `v${version.replace(/-dev$/, "")}`;
  if (found === RELEASE.name) return;
  throw new Error(
    `the libraries in ${directory} are llama.cpp ${found}, and this Berth is made for ${RELEASE.name}. Install Berth again, or run "npm ci" in a clone`,
  );
}

/** The address of a function of the CPU backend, which is chosen at run time. */
export function cpuFunction(c: Library["c"], name: string): Pointer | null {
  const cpu = c.ggml_backend_dev_by_type(CONSTANTS.GGML_BACKEND_DEVICE_TYPE_.cpu);
  return c.ggml_backend_reg_get_proc_address(c.ggml_backend_dev_backend_reg(cpu), name);
}

/** The CPU's type of buffer, and each device's type for RAM that it reads quickly. */
export function hostBufferTypes({ c }: Library): Pointer[] {
  const pinned = Array.from({ length: c.ggml_backend_dev_count() }, (_, at) =>
    c.ggml_backend_dev_host_buffer_type(c.ggml_backend_dev_get(at)),
  );
  return [c.ggml_backend_cpu_buffer_type(), ...pinned].filter((type) => type !== null);
}

/** Passes warnings and errors on to the daemon's log. */
function followLog({
  c,
  binder,
}: Pick<Library, "c" | "binder">): Pick<Library, "logger" | "attempt" | "quietly"> {
  const { warn, error } = CONSTANTS.GGML_LOG_LEVEL_;
  const listeners = new Set<string[]>();
  let isQuiet = false;
  const logger = binder.callback(POINTERS.ggml_log_callback, (level: number, text: string) => {
    if (level === error) for (const errors of listeners) errors.push(text.trim().replace(/^\w+: /, ""));
    if (!isQuiet && (level === error || level === warn)) process.stderr.write(text);
  });
  c.llama_log_set(logger.pointer, null);
  // Destructors log too, when there is no JavaScript left to call.
  process.on("exit", () => c.llama_log_set(null, null));
  const reasonOf = (errors: string[]): string =>
    errors.slice(0, ERRORS_KEPT).join("; ") || "it gave no reason";
  return {
    logger: logger.pointer,
    async attempt(call, explain) {
      const errors: string[] = [];
      listeners.add(errors);
      const result = await call().finally(() => listeners.delete(errors));
      if (result !== null) return result;
      throw explain(reasonOf(errors));
    },
    quietly(call, explain) {
      const errors: string[] = [];
      listeners.add(errors);
      isQuiet = true;
      const result = call();
      isQuiet = false;
      listeners.delete(errors);
      if (result !== null) return result;
      throw explain(reasonOf(errors));
    },
  };
}
