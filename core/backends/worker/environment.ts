/** What describes the user's session. A service manager sets these itself. */
const OF_SESSION = /^(HOME|USER|LOGNAME|TMPDIR|TZ|LANG|LC_\w+|XDG_\w+_(HOME|DIR|DIRS))$/;

/** What an engine needs to find its programs, libraries and GPUs. */
const FOR_ENGINES = [
  /^(PATH|DENO_DIR|VIRTUAL_ENV|CONDA_PREFIX|CC|CXX|\w+_SERVER_PATH|BERTH_TEST_RELEASE)$/,
  /^(LD_LIBRARY_PATH|DYLD_LIBRARY_PATH|QEMU_LD_PREFIX|QEMU_CPU|DRI_PRIME|GPU_DEVICE_ORDINAL)$/,
  /^(CUDA|NVIDIA|__NV|NCCL|GLOO|HIP|HSA|ROCM|ROCR|ROCBLAS|AMD|VK|MESA|RADV|ONEAPI|SYCL|ZES?)_\w+$/,
  /^(GGML|OMP|MKL|OPENBLAS|VLLM|PYTORCH|TRITON|MLX)_\w+$/,
];

/** An install also needs the way to its package index, which may hold a password. */
const FOR_INSTALLS = [
  /^(https?|all|no)_proxy$/i,
  /^(SSL_CERT_(FILE|DIR)|(REQUESTS|CURL)_CA_BUNDLE|NODE_EXTRA_CA_CERTS|PYENV_\w+)$/,
  /^(PIP|UV|CMAKE)_\w+$/,
  /^(npm|bun)_config_(registry|cafile|userconfig)$/i,
];

const SECRET = /SECRET|PASSWORD|CREDENTIAL|API_?KEY|(^|_)(KEYS?|PASS|PASSWD|AUTH)(_|$)|TOKEN$/;

/** Tokens and passwords never count, though their names may look like an engine's. */
export function isEngineVariable(name: string): boolean {
  return !SECRET.test(name) && FOR_ENGINES.some((pattern) => pattern.test(name));
}

/** An empty list of visible devices hides them all. Any other empty variable counts as unset. */
function isSet(name: string, value: string | undefined): boolean {
  return value === "" ? name.endsWith("_VISIBLE_DEVICES") : value !== undefined;
}

export function workerEnvironment(
  env: Readonly<Record<string, string | undefined>>,
  purpose: "serve" | "install",
): Record<string, string> {
  const passes = (name: string): boolean =>
    OF_SESSION.test(name) ||
    isEngineVariable(name) ||
    (purpose === "install" && FOR_INSTALLS.some((pattern) => pattern.test(name)));
  const kept = Object.entries(env).filter(
    (entry): entry is [string, string] => isSet(...entry) && passes(entry[0]),
  );
  // Huge pages make zeroing a fresh context several times quicker, and glibc reads this only at start.
  const hugePages = { GLIBC_TUNABLES: env.GLIBC_TUNABLES ?? "glibc.malloc.hugetlb=1" };
  return { ...Object.fromEntries(kept), ...hugePages, NO_COLOR: "1", DO_NOT_TRACK: "1" };
}
