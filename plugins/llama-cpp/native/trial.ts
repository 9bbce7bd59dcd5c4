// A bad driver can crash or hang whatever calls it, so a GPU is first tried in a process of its own.
import { execFile } from "node:child_process";
import { dirname } from "node:path";
import { CONSTANTS, FUNCTIONS, STRUCTS } from "./declarations.ts";
import { type Build, libraryFile } from "./library.ts";
import { TRIAL_FUNCTIONS } from "./trial-declarations.ts";

/** A driver without persistence mode can take many seconds to wake several GPUs. */
const TRIAL_TIMEOUT_MS = 60_000;
const MARK = "berth-trial:";
/** On a GPU with less free than this, a failure to compute would say nothing about the build. */
const LEAST_FREE_BYTES = 512 * 1024 ** 2;
const { gpu, igpu } = CONSTANTS.GGML_BACKEND_DEVICE_TYPE_;

export interface TriedDevice {
  description: string;
  integrated: boolean;
}

// It opens the build as `openLibrary` does. The product goes through cuBLAS, and the scaling through a kernel of
// ggml's own, which is the first point at which a build that does not suit the card fails.
const SCRIPT = `
const { build, runtime, ggml, signatures, initParams } = input;
const setenv = koffi.load(null).func("int setenv(const char *, const char *, int)");
for (const [name, value] of Object.entries(build.environment)) setenv(name, value, 0);
koffi.struct("ggml_init_params", initParams);
globalThis.libraries = [...runtime, ggml].map((path) => koffi.load(path));
const call = (name, ...values) => {
  const [result, ...parameters] = signatures[name];
  return libraries.at(-1).func(name, result, parameters)(...values);
};
function compute(device) {
  const backend = call("ggml_backend_dev_init", device, null);
  const context = call("ggml_init", { mem_size: 2 ** 20, mem_buffer: null, no_alloc: true });
  const matrix = () => call("ggml_new_tensor_2d", context, ${CONSTANTS.GGML_TYPE_.f32}, 64, 64);
  const graph = call("ggml_new_graph", context);
  const product = call("ggml_mul_mat", context, matrix(), matrix());
  call("ggml_build_forward_expand", graph, call("ggml_scale", context, product, 2));
  const buffer = backend && call("ggml_backend_alloc_ctx_tensors", context, backend);
  if (buffer) call("ggml_backend_buffer_clear", buffer, 0);
  if (!buffer || call("ggml_backend_graph_compute", backend, graph) !== 0) throw new Error("it could not compute");
}
call("ggml_backend_load_all_from_path", build.directory);
if (build.extraBackend) call("ggml_backend_load", build.extraBackend);
const devices = Array.from({ length: call("ggml_backend_dev_count") }, (_, at) => call("ggml_backend_dev_get", at));
const ofType = (type) => devices.filter((device) => call("ggml_backend_dev_type", device) === type);
const integrated = ofType(${gpu}).length === 0;
return ofType(integrated ? ${igpu} : ${gpu}).map((device) => {
  const [free, total] = [new BigUint64Array(1), new BigUint64Array(1)];
  call("ggml_backend_dev_memory", device, free, total);
  if (free[0] >= ${LEAST_FREE_BYTES}) compute(device);
  return { description: call("ggml_backend_dev_description", device), integrated };
});`;

/**
 * Has the GPUs that a build would use compute a small graph, and lists them. It fails if there are none. The
 * libraries of `runtime` are opened first.
 */
export async function tryBuild(
  build: Build,
  signal: AbortSignal,
  runtime: readonly string[] = [],
): Promise<TriedDevice[]> {
  const input = {
    ...{ build, runtime, koffi: build.koffi, ggml: libraryFile(build.directory, "ggml") },
    signatures: { ...FUNCTIONS["ggml-base"], ...FUNCTIONS.ggml, ...TRIAL_FUNCTIONS },
    initParams: STRUCTS.ggml_init_params,
  };
  const { result, complaint } = await evaluateApart<TriedDevice[]>(SCRIPT, input, signal);
  if (result.length === 0) throw new Error(`it found no usable device${complaint}`);
  return result;
}

/**
 * Runs the body of a function, which sees `input` and `koffi`, in a new process of this runtime. `complaint` is the
 * first error that it printed, in brackets.
 */
export function evaluateApart<Result>(
  body: string,
  input: { koffi: string },
  signal: AbortSignal,
): Promise<{ result: Result; complaint: string }> {
  const script = `
    const [input, addon] = [JSON.parse(process.env.BERTH_TRIAL), { exports: {} }];
    try {
      process.dlopen(addon, input.koffi);
      console.log("\\n${MARK}" + JSON.stringify(((koffi) => {${body}})(addon.exports)));
    } catch (error) {
      console.error("error: " + error.message);
    }`;
  const command = process.versions.deno ? "eval" : "-e";
  // BUN_BE_BUN makes a compiled executable act as the plain runtime. Without the other, ggml starts a debugger.
  const env = { ...process.env, BUN_BE_BUN: "1", GGML_NO_BACKTRACE: "1", BERTH_TRIAL: JSON.stringify(input) };
  const options = { cwd: dirname(input.koffi), env, signal, timeout: TRIAL_TIMEOUT_MS, killSignal: 9 };
  return new Promise((resolve, reject) => {
    execFile(process.execPath, [command, script], options, (error, stdout, stderr) => {
      const report = stdout.split("\n").find((line) => line.startsWith(MARK));
      const said = stderr.split("\n").find((line) => /error|fail/i.test(line));
      const complaint = said ? ` (${said.trim().replace(/^\w+: /, "")})` : "";
      if (report) resolve({ result: JSON.parse(report.slice(MARK.length)), complaint });
      else if (error?.killed) reject(new Error(`it did not start within ${TRIAL_TIMEOUT_MS / 1000} s`));
      else reject(new Error(`it ${error?.signal ? `crashed with ${error.signal}` : "failed"}${complaint}`));
    });
  });
}
