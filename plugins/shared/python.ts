import {
  type BackendContext,
  type BackendStatus,
  BerthError,
  type FoundPython,
  findPython,
} from "../../sdk/index.ts";

/** The Python versions whose wheels the lock files hold digests for. */
export const LOCKED_PYTHON = ">=3.11,<3.14";
/** The major version of CUDA that the lock files' torch was built with. */
export const LOCKED_CUDA = 13;

export interface PythonEngine {
  backend: string;
  packages: readonly string[];
  /** Docker Model Runner's variable for naming the engine. */
  variable: string;
  /** Turns that variable's value into an interpreter, if it is not one. */
  interpreterOf?(value: string): string;
  fallbacks?: readonly string[];
  minVersion: string;
}

type Context = Omit<BackendContext, "options"> & { options: { python: string | undefined } };

function chosenPython(engine: PythonEngine, context: Context): string | undefined {
  const named = process.env[engine.variable] || undefined;
  return context.options.python ?? (named && (engine.interpreterOf?.(named) ?? named));
}

function find(engine: PythonEngine, context: Context): Promise<FoundPython | undefined> {
  return findPython(context, { ...engine, chosen: chosenPython(engine, context) });
}

function whatIsMissing(engine: PythonEngine, context: Context): string {
  const chosen = chosenPython(engine, context);
  if (chosen === undefined) return `no Python here has ${engine.packages[0]} ${engine.minVersion} or later`;
  const source = context.options.python
    ? `backends.${engine.backend}.python in config.yaml`
    : engine.variable;
  return `${chosen}, which ${source} leads to, is not a Python that has ${engine.packages[0]}; correct or remove that setting`;
}

export async function pythonStatus(
  engine: PythonEngine,
  context: Context,
  more: (found: FoundPython) => Promise<Partial<BackendStatus>>,
): Promise<BackendStatus> {
  const found = await find(engine, context);
  if (!found) return { installed: false, detail: whatIsMissing(engine, context) };
  const detail = found.python.startsWith(context.dataDirectory) ? undefined : `found in ${found.python}`;
  return { installed: true, version: found.version, detail, ...(await more(found)) };
}

export async function requirePython(engine: PythonEngine, context: Context): Promise<FoundPython> {
  const found = await find(engine, context);
  if (found) return found;
  throw notInstalled(engine.backend, whatIsMissing(engine, context));
}

export function notInstalled(backend: string, detail: string): BerthError {
  const message = `The ${backend} backend is not installed: ${detail}. Run: berth backend install ${backend}`;
  return new BerthError("backend_unavailable", message);
}
