import { connect } from "node:net";
import { VERSION } from "../../version.ts";
import { tellUser } from "../terminal.ts";
import { METADATA_COMMAND, VENDOR } from "./identity.ts";

/** The release of Docker Model Runner that Berth stands in for. Below 1.0.6, Compose drops `runtime_flags`. */
const COMPATIBLE_VERSION = "v1.2.6";

/** Docker's own flags that take a value, and the variables that say the same. */
const DOCKER_FLAGS: Readonly<Record<string, string | undefined>> = {
  "--config": "DOCKER_CONFIG",
  "--context": "DOCKER_CONTEXT",
  "-c": "DOCKER_CONTEXT",
  "--host": "DOCKER_HOST",
  "-H": "DOCKER_HOST",
  "--log-level": undefined,
  "-l": undefined,
  "--tlscacert": undefined,
  "--tlscert": undefined,
  "--tlskey": undefined,
};

export interface PluginCall {
  program: string;
  args: string[];
  /** Shows a failure where the caller hides our stderr. */
  report?(failure: string): void;
}

/** Turns a call of `docker-NAME` into a command line of ours. Undefined once it has been answered. */
export function readPluginCall(name: string, argv: string[]): PluginCall | undefined {
  if (argv[0] === METADATA_COMMAND) {
    const ShortDescription = "Run AI models with Berth";
    const Version = `${COMPATIBLE_VERSION}+berth.${VERSION.replace("+", ".")}`;
    const metadata = { SchemaVersion: "0.1.0", Vendor: VENDOR, Version, ShortDescription };
    return void process.stdout.write(`${JSON.stringify(metadata)}\n`);
  }
  const program = `docker ${name}`;
  const [first = "", ...rest] = argv;
  if (first.startsWith("__complete")) return { program, args: [first, ...withoutDockerWords(name, rest)] };

  const isUnderDocker = process.env.DOCKER_CLI_PLUGIN_ORIGINAL_CLI_COMMAND !== undefined;
  if (isUnderDocker) stopWithDocker();
  const args = isUnderDocker ? withoutDockerWords(name, argv) : argv;
  const isUnderCompose = !isUnderDocker && process.env.COMPOSE_PROJECT_NAME !== undefined;
  return {
    program,
    args: name === "model" ? asModelRunner(args, isUnderCompose) : args,
    report: isUnderCompose ? tellUser : undefined,
  };
}

function asModelRunner([command, ...rest]: string[], isUnderCompose: boolean): string[] {
  if (command === undefined) return [];
  if (command === "status") return [command, "--for-docker", ...rest];
  if ((command === "configure" || command === "config") && rest[0] !== "show") {
    return [command, "--replace", ...rest];
  }
  // Compose compares names as text, so it asks for `ai/tiny` on every `up` although we have it.
  if (command === "pull" && isUnderCompose) return ["compose", "ensure", ...rest];
  return [command, ...rest];
}

/** Docker passes on its whole command line: `[its flags] NAME [ours]`, or `help NAME [ours]`. */
function withoutDockerWords(name: string, argv: string[]): string[] {
  const queue = [...argv];
  while (queue[0]?.startsWith("-")) {
    const [, flag = "", inline] = /^(--[^=]*|-.?)=?(.+)?$/s.exec(queue.shift() ?? "") ?? [];
    if (!Object.hasOwn(DOCKER_FLAGS, flag)) continue;
    const [variable, value] = [DOCKER_FLAGS[flag], inline ?? queue.shift()];
    if (variable === undefined || value === undefined) continue;
    process.env[variable] = value;
    if (variable === "DOCKER_CONTEXT") delete process.env.DOCKER_HOST;
  }
  if (queue[0] === "help" && queue[1] === name) return queue.toSpliced(1, 1);
  return queue[0] === name ? queue.slice(1) : argv;
}

/** Away from a terminal, Docker tells a plugin to stop by closing this socket, not by a signal. */
function stopWithDocker(): void {
  const path = process.env.DOCKER_CLI_PLUGIN_SOCKET;
  if (!path) return;
  connect(path.replace(/^@/, "\0"))
    .on("end", () => process.kill(process.pid, "SIGTERM"))
    .on("error", () => undefined)
    .resume()
    .unref();
}
