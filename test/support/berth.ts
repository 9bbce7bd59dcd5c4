import { spawn } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";

export const ROOT = resolve(import.meta.dirname, "../..");

const COMMANDS = {
  source: [process.execPath, join(ROOT, "bin/berth.ts")],
  binary: [join(ROOT, "dist/berth")],
  deno: [join(ROOT, "node_modules/deno/deno"), "run", "-A", join(ROOT, "bin/berth.ts")],
};

/** `npm test` runs the compiled binary, and a bare `bun test` the source. */
export const RUNTIME = (process.env.BERTH_TEST_RUNTIME ?? "source") as keyof typeof COMMANDS;
export const BERTH_COMMAND = COMMANDS[RUNTIME];

/** A loopback port where nothing listens, so that no default can reach beyond this machine. */
const NOWHERE = "127.0.0.1:9";

/** Polls until `check` gives something truthy, and returns that. */
export async function until(check, what = String(check), limitMs = 60_000) {
  for (const deadline = Date.now() + limitMs; Date.now() < deadline; await Bun.sleep(20)) {
    const value = await check();
    if (value) return value;
  }
  throw new Error(`Timed out waiting for ${what}`);
}

/** A scratch folder with a Berth home in it. Disposing stops every daemon that it started. */
export class Sandbox {
  readonly directory = realpathSync(mkdtempSync(join(tmpdir(), "berth-test-")));
  readonly home = join(this.directory, "home");
  readonly env: Record<string, string | undefined>;
  command = BERTH_COMMAND;

  constructor(env = {}) {
    this.env = {
      PATH: process.env.PATH,
      HOME: this.directory,
      DENO_DIR: join(ROOT, "node_modules/.cache/deno"),
      DENO_NO_UPDATE_CHECK: "1",
      BERTH_HOME: this.home,
      BERTH_PORT: "0",
      BERTH_TEST_RELEASE: process.env.BERTH_TEST_RELEASE,
      BERTH_THREADS: process.env.BERTH_THREADS,
      BERTH_DOCKER_HUB_REGISTRY: NOWHERE,
      BERTH_OLLAMA_REGISTRY: NOWHERE,
      BERTH_DOCKER_HUB_API: `http://${NOWHERE}`,
      HF_ENDPOINT: `http://${NOWHERE}`,
      DOCKER_HOST: `unix://${join(this.directory, "no-docker.sock")}`,
      ...env,
    };
  }

  /** Starts a command. `done` gives its exit code and output. */
  spawn(args: string[], { env = {}, input = undefined, cwd = this.directory } = {}) {
    const [program, ...rest] = this.command;
    const stdio = [input === undefined ? "ignore" : "pipe", "pipe", "pipe"];
    const child = spawn(program, [...rest, ...args], { cwd, env: { ...this.env, ...env }, stdio });
    const output = { stdout: "", stderr: "" };
    for (const name of ["stdout", "stderr"]) {
      child[name].setEncoding("utf8").on("data", (text) => {
        output[name] += text;
      });
    }
    child.stdin?.on("error", () => {}).end(input);
    const done = new Promise<{ code: number | null; stdout: string; stderr: string }>((resolve, reject) => {
      child.on("error", reject).on("close", (code) => resolve({ code, ...output }));
    });
    return { child, output, done };
  }

  run(args: string[], options = {}) {
    return this.spawn(args, options).done;
  }

  /** Runs a command that must succeed, and returns its stdout. */
  async ok(args: string[], options = {}) {
    const { code, stdout, stderr } = await this.run(args, options);
    if (code !== 0) throw new Error(`berth ${args.join(" ")} exited with ${code}: ${stderr}`);
    return stdout;
  }

  /** Starts `berth serve` on a free port. */
  async serve(args: string[] = [], options = {}) {
    const { child, output, done } = this.spawn(["serve", ...args], options);
    const url: string = await until(() => {
      if (child.exitCode !== null) throw new Error(`berth serve exited: ${output.stderr}`);
      return /is listening on (\S+)/.exec(output.stderr)?.[1];
    }, "the daemon to listen");
    const post = (path: string, body: unknown, init: RequestInit = {}) =>
      fetch(url + path, { method: "POST", body: JSON.stringify(body), ...init });
    const get = async (path: string) => (await fetch(url + path)).json();
    const stop = () => {
      child.kill("SIGTERM");
      return done;
    };
    return { url, pid: child.pid, child, output, done, post, get, stop };
  }

  /** The daemons of this home, including those that commands started in the background. */
  daemons(): { pid: number; url: string }[] {
    try {
      const folder = join(this.home, "daemons");
      return readdirSync(folder).map((name) => JSON.parse(readFileSync(join(folder, name), "utf8")));
    } catch {
      return [];
    }
  }

  async dispose() {
    for (const { pid } of this.daemons()) {
      try {
        process.kill(pid, "SIGKILL");
      } catch {
        // Already gone.
      }
    }
    await Bun.sleep(50);
    rmSync(this.directory, { recursive: true, force: true, maxRetries: 5 });
  }

  [Symbol.asyncDispose]() {
    return this.dispose();
  }
}
