import { spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { BerthError, messageOf, systemCodeOf } from "../../../spec/errors.ts";
import { displayName } from "../../../spec/reference.ts";
import { MOVE_SESSION_HEADER } from "../../api/common/target.ts";
import type { Client } from "../../client/client.ts";
import { defineCommand } from "../command.ts";
import { notice, print, printTable } from "../output.ts";
import type { Agent, AgentLaunch } from "./agent.ts";
import { claude } from "./claude.ts";
import { codex } from "./codex.ts";
import { opencode } from "./opencode.ts";
import { findWindow } from "./window.ts";

/** By the name of the program. */
const AGENTS: ReadonlyMap<string, Agent> = new Map(Object.entries({ claude, codex, opencode }));
/** An agent clears the screen as it starts. */
const READING_TIME_MS = 4000;
/** The agents insist on a key, even for a daemon that asks for none. */
const PLACEHOLDER_KEY = "berth";

export default defineCommand({
  usage: "[AGENT] [-- ARGS...]",
  details: `AGENT is one of ${[...AGENTS.keys()].join(", ")}. Its own config files are left as they are.`,
  examples: ["berth launch claude --model qwen3-coder", 'berth launch codex -- exec "fix the tests"'],
  flags: {
    model: {
      type: "string",
      short: "m",
      valueHint: "MODEL",
      description: "The model to use (default: a loaded chat model, else the newest)",
    },
    "dry-run": { type: "boolean", description: "Start only the daemon, and print the agent's command" },
  },
  async run({ args: [program], flags, passthrough, config, startDaemon }) {
    if (program === undefined) {
      const rows = [...AGENTS].map(([name, { title, npmPackage }]) => [
        name,
        title,
        `npm install -g ${npmPackage}`,
      ]);
      return printTable(["AGENT", "NAME", "INSTALL"], rows);
    }
    const agent = AGENTS.get(program);
    if (!agent) {
      const known = [...AGENTS.keys()].join(", ");
      throw new BerthError("invalid_request", `Berth cannot launch "${program}". Choose one of ${known}.`);
    }
    const client = await startDaemon();
    if (client.address.startsWith("unix:")) {
      throw new BerthError(
        "invalid_request",
        `${agent.title} cannot reach a Unix socket. Run Berth on a port.`,
      );
    }
    const model = flags.model ?? (await defaultModel(client));
    const key = process.env.BERTH_API_KEY || PLACEHOLDER_KEY;
    const { shortfall, ...window } = await findWindow(client, model, agent, key);
    if (shortfall) notice(shortfall);
    if (shortfall && process.stdout.isTTY && !flags["dry-run"]) await sleep(READING_TIME_MS);
    const apiKey = flags["dry-run"] && key !== PLACEHOLDER_KEY ? "YOUR_BERTH_API_KEY" : key;
    const headers = { ...window.headers, [MOVE_SESSION_HEADER]: "true" };
    const launch = await agent.launch(
      { baseUrl: client.baseUrl, apiKey, model, ...window, headers },
      passthrough,
      config,
    );
    if (flags["dry-run"]) print(shellCommand(program, launch));
    else process.exitCode = await runInForeground(program, agent, launch);
  },
});

type Listed = { name: string; digest: string; capabilities: string[] };

async function defaultModel(client: Client): Promise<string> {
  const list = async (path: string): Promise<Listed[]> =>
    (await client.json<{ models: Listed[] }>("GET", path)).models;
  const [newestFirst, loaded] = await Promise.all([list("/api/tags"), list("/api/ps")]);
  const isLoaded = ({ digest }: Listed): boolean => loaded.some((model) => model.digest === digest);
  for (const model of new Set([...newestFirst.filter(isLoaded), ...newestFirst])) {
    // The list has no capabilities for a model that was slow to read.
    const show = () =>
      client.json<Listed>("POST", "/api/show", { json: { model: model.name } }).catch(() => model);
    const { capabilities } = model.capabilities.length > 0 ? model : await show();
    if (!capabilities.includes("completion")) continue;
    const name = displayName(model.name);
    notice(`Using ${name}. Choose another with --model.`);
    return name;
  }
  throw new BerthError("model_not_found", 'There is no chat model yet. Get one with "berth pull MODEL".');
}

function shellCommand(program: string, { env, args }: AgentLaunch): string {
  const quote = (word: string): string =>
    /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
  const entries = Object.entries(env);
  const removed = entries.flatMap(([name, value]) => (value === undefined ? [`-u ${name}`] : []));
  const set = entries.flatMap(([name, value]) => (value === undefined ? [] : [`${name}=${quote(value)}`]));
  return ["env", ...removed, ...set, [program, ...args].map(quote).join(" ")].join(" \\\n  ");
}

/** Gives the program the terminal, and returns its exit status as a shell would. */
async function runInForeground(program: string, agent: Agent, { env, args }: AgentLaunch): Promise<number> {
  const variables = Object.entries({ ...process.env, ...env }).filter(([, value]) => value !== undefined);
  const child = spawn(program, args, { stdio: "inherit", env: Object.fromEntries(variables) });
  // The terminal sends Ctrl-C to the agent too, which only cancels its turn.
  process.on("SIGINT", () => undefined);
  // After `child.kill`, Deno reports the signal even if the program handled it and chose its own exit code.
  const forward = (signal: NodeJS.Signals): void => {
    if (child.pid && child.exitCode === null && child.signalCode === null) process.kill(child.pid, signal);
  };
  for (const signal of ["SIGTERM", "SIGHUP"] as const) process.on(signal, () => forward(signal));
  try {
    const [code, signal] = (await once(child, "exit")) as [number | null, NodeJS.Signals];
    return code ?? 128 + constants.signals[signal];
  } catch (error) {
    const advice = `is not on the PATH. Install it with "npm install -g ${agent.npmPackage}".`;
    const problem = systemCodeOf(error) === "ENOENT" ? advice : `could not start: ${messageOf(error)}`;
    throw new BerthError("not_found", `${agent.title} (${program}) ${problem}`);
  }
}
