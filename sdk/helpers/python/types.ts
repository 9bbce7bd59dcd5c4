export interface PythonEnvironment {
  /** The Python versions that will do, such as `>=3.11,<3.14`. uv downloads one if the machine has none. */
  python: string;
  /** The text of a requirements file. Every `--hash` in it is checked. */
  requirements: string;
  /** The requirements are complete: each needs a hash, and nothing else is installed. */
  locked?: boolean;
  /** Modules that must import before the environment counts as installed. */
  imports: readonly string[];
  /** Variables for packages that compile. A build is reused for as long as they stay the same. */
  buildVariables?: Readonly<Record<string, string>>;
  /** Is given the new environment's Python before any package is downloaded, and throws if it will not do. */
  check?(python: string): Promise<void>;
}

export interface PythonSearch {
  /** Distributions, any one of which will do. */
  packages: readonly string[];
  /** The interpreter that the user named. When there is one, no other is tried. */
  chosen?: string;
  /** Tried in order after the backend's own environment. The default is `python3` on the PATH. */
  fallbacks?: readonly string[];
  /** A fallback with an older version is passed over. */
  minVersion?: string;
}

export interface FoundPython {
  /** The interpreter's absolute path. */
  python: string;
  /** Which of the packages it has, and that package's version. */
  package: string;
  version: string;
}
