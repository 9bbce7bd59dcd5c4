import { afterAll, beforeAll, expect, setDefaultTimeout, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Sandbox, until } from "../support/berth.ts";
import { tinyGguf } from "../support/gguf-models.ts";
import { puppetSandbox } from "../support/puppet.ts";

setDefaultTimeout(120_000);

const sandbox = new Sandbox({ BERTH_CONTEXT_SIZE: "512" });
/** More than the daemon gives unasked, and less than any agent needs. */
const TRAINED = 2048;
const programs = join(sandbox.directory, "programs");
sandbox.env.PATH = programs;

/** Each stand-in finds the daemon as its agent's documentation says, asks it for a token, and reports. */
const STAND_INS = {
  claude: `
    const [url, key, model] = [env.ANTHROPIC_BASE_URL + "/v1/messages", env.ANTHROPIC_AUTH_TOKEN, env.ANTHROPIC_DEFAULT_HAIKU_MODEL];
    const headers = Object.fromEntries(env.ANTHROPIC_CUSTOM_HEADERS.split("\\n").map((line) => line.split(": ")));
    const settings = JSON.parse(args.splice(args.indexOf("--settings"), 2)[1]);
    const seen = { context: Number(env.CLAUDE_CODE_MAX_CONTEXT_TOKENS), args, settings, ownKey: env.ANTHROPIC_API_KEY };`,
  codex: `
    const config = Bun.TOML.parse(args.filter((_, at) => args[at - 1] === "-c").join("\\n"));
    const provider = config.model_providers[config.model_provider];
    const [url, key, model] = [provider.base_url + "/" + provider.wire_api, env[provider.env_key], config.model];
    const headers = provider.http_headers;
    const [entry] = (await Bun.file(config.model_catalog_json).json()).models;
    const seen = { context: entry.context_window, args: args.slice(args.lastIndexOf("-c") + 2) };`,
  opencode: `
    const config = JSON.parse(env.OPENCODE_CONFIG_CONTENT);
    const [, id, model] = /(.*?)\\/(.*)/.exec(config.model);
    const { options, models } = config.provider[id];
    const [url, key] = [options.baseURL + "/chat/completions", options.apiKey];
    const { headers } = options;
    const seen = { context: models[model].limit.context, args, theme: config.theme };`,
};

beforeAll(async () => {
  mkdirSync(programs);
  for (const [name, settings] of Object.entries(STAND_INS)) {
    const script = `#!${process.execPath}
      const [env, args] = [process.env, process.argv.slice(2)];
      if (args[0] === "--version") process.exit(console.log(env.STAND_IN_VERSION ?? "1.0.0"));
      ${settings}
      const messages = [{ role: "user", content: "Hi" }];
      const body = JSON.stringify({ model, messages, input: messages, max_tokens: 1, max_output_tokens: 1 });
      const { status } = await fetch(url, { method: "POST", body, headers: { ...headers, authorization: "Bearer " + key } });
      const [loaded] = (await (await fetch(new URL("/api/ps", url))).json()).models;
      process.on("SIGTERM", () => process.exit(42));
      console.log(JSON.stringify({ status, model, key, move: headers["x-berth-move-session"], loaded: loaded.context_length, ...seen }));
      if (args.includes("wait")) await Bun.sleep(60_000);
      process.exitCode = 3;`;
    writeFileSync(join(programs, name), script, { mode: 0o755 });
  }
  await sandbox.ok([
    "package",
    "--gguf",
    tinyGguf("chat", { metadata: { "llama.context_length": TRAINED } }),
    "acme/coder",
  ]);
  await sandbox.ok(["package", "--gguf", tinyGguf("embedding"), "newer-but-no-chat"]);
});
afterAll(() => sandbox.dispose());

test.each(Object.keys(STAND_INS))(
  "%s reaches the daemon, and its arguments and exit code pass through",
  async (agent) => {
    const { code, stdout, stderr } = await sandbox.run(["launch", agent, "--", "-p", "it's fine"]);
    expect(JSON.parse(stdout)).toMatchObject({
      status: 200,
      model: "acme/coder",
      context: TRAINED,
      loaded: TRAINED,
      move: "true",
      args: ["-p", "it's fine"],
    });
    expect(stderr).toContain(`acme/coder was trained for only ${TRAINED}`);
    expect(code).toBe(3);
  },
);

test("the agent gets Berth's key and not the vendor's, and a dry run shows neither", async () => {
  const env = { BERTH_API_KEY: "secret-one", ANTHROPIC_API_KEY: "secret-two" };
  const { key, ownKey } = JSON.parse((await sandbox.run(["launch", "claude"], { env })).stdout);
  expect([key, ownKey]).toEqual(["secret-one", undefined]);
  expect(await sandbox.ok(["launch", "claude", "--dry-run"], { env })).not.toContain("secret");
});

test("Claude Code keeps the user's settings, but for auto mode", async () => {
  const args = ["launch", "claude", "--", '--settings={"theme":"dark"}'];
  const { settings } = JSON.parse((await sandbox.run(args)).stdout);
  expect(settings).toEqual({ theme: "dark", disableAutoMode: "disable" });
});

test("an agent gets the context that it needs, or hears that the memory is short", async () => {
  const model = (bytesPerToken) => ({ fixedBytes: 1, bytesPerToken });
  const env = { BERTH_CONTEXT_SIZE: "512", BERTH_MEMORY_LIMIT: "1000000" };
  await using box = await puppetSandbox({ light: model(1), heavy: model(20) }, env);
  const launch = (name) => box.run(["launch", "claude", "--model", name, "--dry-run"]);
  const [light, heavy] = [await launch("light"), await launch("heavy")];
  expect([light.stdout, light.stderr]).toEqual([expect.stringContaining("CONTEXT_TOKENS=65536"), ""]);
  expect(heavy.stdout).toContain("CONTEXT_TOKENS=49920");
  expect(heavy.stderr).toContain(
    "needs a context of 65536 tokens, and this machine has the memory for only 49920",
  );
});

test("OpenCode keeps the user's inline settings, and from version 2 runs on its own", async () => {
  const env = { OPENCODE_CONFIG_CONTENT: '{"theme":"dark"}', STAND_IN_VERSION: "opencode v2.1.0" };
  const { stdout } = await sandbox.run(["launch", "opencode"], { env });
  expect(JSON.parse(stdout)).toMatchObject({ status: 200, theme: "dark", args: ["--standalone"] });
});

test("a dry run prints a command that a shell can run", async () => {
  const command = await sandbox.ok([
    "launch",
    "codex",
    "--model",
    "acme/coder",
    "--dry-run",
    "--",
    "it's $HOME",
  ]);
  const env = { PATH: `${programs}:/usr/bin:/bin` };
  const output = execFileSync("/bin/sh", ["-c", `${command.trim()} || true`], { env, encoding: "utf8" });
  expect(JSON.parse(output)).toMatchObject({ status: 200, args: ["it's $HOME"] });
});

test("Ctrl-C is left to the agent, and SIGTERM is passed on", async () => {
  const { child, output, done } = sandbox.spawn(["launch", "claude", "--", "wait"]);
  await until(() => output.stdout);
  child.kill("SIGINT");
  child.kill("SIGTERM");
  expect((await done).code).toBe(42);
});

test.each([
  [["emacs"], {}, "claude, codex, opencode"],
  [["claude", "--model", "missing"], {}, "missing"],
  [["codex"], { PATH: "/nonexistent" }, "npm install -g @openai/codex"],
])("launch %j fails with the next step", async (args, env, advice) => {
  expect(await sandbox.run(["launch", ...args], { env })).toMatchObject({
    code: 1,
    stdout: "",
    stderr: expect.stringContaining(advice),
  });
});

test("a daemon that wants a key says so before the agent starts", async () => {
  await using locked = new Sandbox({ PATH: programs });
  await locked.ok(["key", "create", "someone"]);
  const { code, stderr } = await locked.run(["launch", "claude", "--model", "acme/coder"]);
  expect([code, stderr]).toEqual([1, expect.stringContaining("BERTH_API_KEY")]);
});
