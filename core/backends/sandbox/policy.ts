import { existsSync, mkdirSync, readdirSync, realpathSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, dirname, isAbsolute, join } from "node:path";
import type { Model, Named, Needs } from "../../../sdk/index.ts";
import { homePaths } from "../../config/home.ts";
import type { Config } from "../../config/types.ts";
import { selfFolders } from "../../runtime/self.ts";
import type { BackendSource } from "../worker/protocol.ts";
import { installationOf, pythonsOf, withDriver } from "./programs.ts";

/** What a confined worker may touch. Paths hold no links. */
export interface Policy {
  read: string[];
  write: string[];
  /** Not covered by a folder above them, though a path inside one may be given. */
  hidden: string[];
  sockets: NonNullable<Needs["server"]> | "any";
}

/** Only `serve` is given a model. `unpack` and `install` may change what the backend runs, and `declare` nothing. */
export type Role = "declare" | "serve" | "unpack" | "install";

const SYSTEM = [
  ..."/bin /sbin /lib /lib32 /lib64 /usr /opt /etc /proc /sys /etc/resolv.conf".split(" "),
  ..."/nix/store /gnu/store /snap /run/opengl-driver /home/linuxbrew/.linuxbrew".split(" "),
];
/** Root could read these. */
const SYSTEM_SECRETS = "shadow shadow- gshadow gshadow- ssh ssl/private pki/tls/private".split(" ");
const PLAIN_DEVICES = ["null", "zero", "full", "random", "urandom"];
/** Those of NVIDIA, AMD, any Vulkan driver, WSL and Jetson, and the fabric between GPUs. */
const GPU_DEVICE = /^(nvidia.*|kfd|dri|accel|dxg|nvmap|nvhost-.*|nvgpu|infiniband|gdrdrv)$/;
/** Variables that tell an engine where its libraries and drivers are. */
const PATH_VARIABLE =
  /^((LD|DYLD)_LIBRARY_PATH|VIRTUAL_ENV|CONDA_PREFIX|(CUDA|NVIDIA|NCCL|HIP|ROCM|VK|GGML)_\w+)$/;
const INSTALLERS = ["uv", "python3", "cc", "c++", "cmake", "ninja", "nvcc", "hipcc", "git"];
const INSTALLER_VARIABLE = /^((PIP|UV|CMAKE|PYENV|SSL_CERT)_\w+|\w+_CA_(BUNDLE|CERTS))$/;

export function contains(folder: string, path: string): boolean {
  return path === folder || path.startsWith(folder.endsWith("/") ? folder : `${folder}/`);
}

export function gpuDevices(): string[] {
  return readdirSync("/dev")
    .filter((name) => GPU_DEVICE.test(name))
    .map((name) => join("/dev", name));
}

export function backendFolders(
  home: string,
  name: string,
): { dataDirectory: string; cacheDirectory: string } {
  const paths = homePaths(home);
  return { dataDirectory: join(paths.backends, name), cacheDirectory: join(paths.backendCaches, name) };
}

export function socketsOf(
  config: Config,
  { name, needs = {} }: BackendSource,
  role: Role,
): Policy["sockets"] {
  const { network = false, server = "socket" } = needs;
  const isOpen = typeof network === "boolean" ? network : Boolean(config.backends[name]?.[network.option]);
  return isOpen || role === "install" ? "any" : server;
}

function pathsNamed(config: Config, backend: BackendSource, names: readonly Named[] = []): string[] {
  return names
    .map((name) => (typeof name === "string" ? name : config.backends[backend.name]?.[name.option]))
    .filter((value) => typeof value === "string")
    .map((value) => value.replace(/^~(?=\/|$)/, homedir()));
}

/** Where the programs that a backend may run are installed. It is empty if none of them is here. */
export function installationsFor(config: Config, backend: BackendSource): string[] {
  const { programs = [] } = backend.needs ?? {};
  if (programs.length === 0) return [];
  const { dataDirectory } = backendFolders(config.home, backend.name);
  const own = existsSync(dataDirectory) ? pythonsOf(dataDirectory) : [];
  return [...pathsNamed(config, backend, programs), ...pathsIn(/_SERVER_PATH$/), ...own].flatMap(
    installationOf,
  );
}

export function policyFor(
  config: Config,
  backend: BackendSource,
  role: Role,
  models: readonly Model[],
): Policy {
  const { needs = {}, entry } = backend;
  const own = ownFolders(config.home, backend, role);
  const usesInstallers = role === "install" && (entry === undefined || Boolean(needs.programs?.length));
  const installer = usesInstallers ? installerPaths() : { read: [], write: [] };

  const valuesOf = (names?: readonly Named[]): string[] => pathsNamed(config, backend, names);
  const asked = {
    read: real([...valuesOf(needs.read), ...config.sandbox.read]),
    write: real([...valuesOf(needs.write), ...config.sandbox.write]),
  };
  const found = real([
    ...installationsFor(config, backend),
    ...pathsIn(PATH_VARIABLE).flatMap(withDriver),
    ...installer.read,
  ]);

  const [berthHome = config.home] = real([config.home]);
  const outsideBerth = (path: string): boolean => !contains(berthHome, path);
  const isAsked = (path: string): boolean => [...asked.read, ...asked.write].some((it) => contains(it, path));
  return {
    read: [
      ...real([
        ...SYSTEM,
        ...selfFolders(),
        ...own.read,
        ...(entry ? [dirname(entry)] : []),
        ...models.flatMap(pathsOf),
      ]),
      ...[...asked.read, ...found].filter(outsideBerth),
    ],
    write: [...real([...own.write, ...installer.write, ...devices()]), ...asked.write.filter(outsideBerth)],
    hidden: [
      berthHome,
      ...real([homedir()]).filter((home) => !isAsked(home)),
      ...real([config.tls?.keyFile ?? "", ...SYSTEM_SECRETS.map((name) => join("/etc", name))]),
    ],
    sockets: socketsOf(config, backend, role),
  };
}

/** Makes them too, as a rule can only name what exists. */
function ownFolders(
  home: string,
  { name, needs }: BackendSource,
  role: Role,
): Pick<Policy, "read" | "write"> {
  if (role === "declare") return { read: [], write: [] };
  const { dataDirectory, cacheDirectory } = backendFolders(home, name);
  const more = role !== "serve" ? [dataDirectory] : needs?.promptCache ? [homePaths(home).promptCache] : [];
  const write = [cacheDirectory, ...more];
  for (const folder of [dataDirectory, ...write]) mkdirSync(folder, { recursive: true, mode: 0o700 });
  return { read: [dataDirectory], write };
}

/** Its folder, and the files that are only linked from there. */
function pathsOf({ directory, files }: Model): string[] {
  const [folder = directory] = real([directory]);
  const targets = real(files.map(({ path }) => join(directory, path)));
  return [folder, ...targets.filter((path) => !contains(folder, path))];
}

function devices(): string[] {
  // CUDA does not start unless each process can name its threads, which it does through /proc.
  const forCuda = existsSync("/dev/nvidiactl") ? ["/proc"] : [];
  return [...PLAIN_DEVICES.map((name) => join("/dev", name)), ...gpuDevices(), ...forCuda];
}

/** The settings and the caches of pip, uv and npm, and the tools that they run. */
function installerPaths(): { read: string[]; write: string[] } {
  const { env } = process;
  const inHome = (path: string): string => join(homedir(), path);
  const [settings, cache] = [
    env.XDG_CONFIG_HOME ?? inHome(".config"),
    env.XDG_CACHE_HOME ?? inHome(".cache"),
  ];
  const write = [
    env.UV_CACHE_DIR ?? join(cache, "uv"),
    env.PIP_CACHE_DIR ?? join(cache, "pip"),
    env.UV_PYTHON_INSTALL_DIR ?? join(env.XDG_DATA_HOME ?? inHome(".local/share"), "uv/python"),
  ];
  for (const folder of write) mkdirSync(folder, { recursive: true });
  const read = [
    ...[".pip", ".npmrc", ".netrc", "Library/Application Support/pip"].map(inHome),
    ...["pip", "uv"].map((name) => join(settings, name)),
    ...pathsIn(INSTALLER_VARIABLE),
    ...INSTALLERS.flatMap(installationOf),
  ];
  return { read, write };
}

function pathsIn(variables: RegExp): string[] {
  return Object.entries(process.env).flatMap(([name, value = ""]) =>
    variables.test(name) ? value.split(delimiter).filter(isAbsolute) : [],
  );
}

/** Those that exist, with their links resolved. */
export function real(paths: readonly string[]): string[] {
  return [...new Set(paths)].filter(isAbsolute).flatMap((path) => {
    try {
      return realpathSync(path);
    } catch {
      return [];
    }
  });
}
