import { describe, expect, test } from "bun:test";
import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { serviceManager } from "../../core/cli/system/service-manager.ts";
import { ROOT, Sandbox } from "../support/berth.ts";
import { dockerSandbox } from "../support/docker.ts";
import { startServer } from "../support/fake-server.ts";

test("status starts nothing and opens nothing", async () => {
  await using box = new Sandbox();
  expect(await box.run(["status"])).toMatchObject({ code: 1, stdout: "Berth is not running\n" });
  expect(JSON.parse(await box.ok(["status", "--json"]))).toMatchObject({ running: false, backends: {} });
  const { url } = await box.serve();
  expect(await box.ok(["status"])).toMatch(
    /^Berth is running at http.*\n\nBACKEND +STATUS +DETAILS\nllama.cpp +Running/,
  );
  const { stdout, stderr } = await box.run(["status", "--json"]);
  expect(stderr).toBe("");
  expect(JSON.parse(stdout)).toMatchObject({
    running: true,
    endpoint: `${url}/v1/`,
    endpointHost: `${url}/v1/`,
  });
});

test("doctor finds a taken port, little memory and a silent Docker, each with its fix", async () => {
  await using docker = await dockerSandbox();
  await using squatter = await startServer(() => undefined);
  writeFileSync(join(docker.bin, "docker"), "", { mode: 0o755 });
  async function doctor(env) {
    const { code, stdout } = await docker.box.run(["doctor", "--json"], { env });
    return {
      code,
      ...Object.fromEntries(JSON.parse(stdout).map(({ check, ...finding }) => [check, finding])),
    };
  }
  const [ok, gpu] = [{ level: "ok" }, expect.anything()];
  expect(await doctor({})).toMatchObject({
    code: 0,
    gpu,
    "llama.cpp": ok,
    port: ok,
    docker: ok,
    compose: ok,
  });
  await docker.engine.stop();
  expect(await doctor({ BERTH_PORT: String(squatter.port), BERTH_MEMORY_LIMIT: "1GiB" })).toMatchObject({
    code: 1,
    port: { level: "problem", fix: expect.stringContaining("another port") },
    memory: { level: "warning", fix: expect.stringContaining("memory_limit") },
    docker: { level: "warning", fix: expect.stringContaining("Start Docker") },
  });
});

describe("service", () => {
  const SPEC = { command: ["/bin/sh", "a b$c%d"], env: { A: 'x "<&>" 5%' }, errorLog: "/tmp/log" };

  test("takes over from a background daemon, and is removed again", async () => {
    await using docker = await dockerSandbox();
    const { box } = docker;
    const calls = join(box.directory, "calls");
    const manager = `#!/bin/sh\necho "$*" >> '${calls}'\ncase "$*" in *enable*|bootstrap*) berth serve >/dev/null 2>&1 & esac\n`;
    for (const name of ["systemctl", "launchctl"])
      writeFileSync(join(docker.bin, name), manager, { mode: 0o755 });
    const former = await box.serve();

    const forGpu = { LD_LIBRARY_PATH: "/opt/rocm/lib", HSA_OVERRIDE_GFX_VERSION: "11.0.0", GGML_X: "on" };
    Object.assign(box.env, forGpu);
    const secrets = { BERTH_API_KEY: "secret", VLLM_API_KEY: "secret" };
    const { stderr } = await box.run(["service", "install"], { env: secrets });
    expect(stderr).toContain("Berth is running at");
    expect((await former.done).code).toBe(0);
    const path = /Wrote (.*)\.\n/.exec(stderr)[1];
    expect(path).toStartWith(box.directory);
    expect(statSync(path).mode & 0o777).toBe(0o600);
    expect(readFileSync(path, "utf8")).toContain(box.home);
    expect(readFileSync(path, "utf8")).not.toContain("secret");
    for (const word of Object.entries(forGpu).flat()) expect(readFileSync(path, "utf8")).toContain(word);
    expect(await box.ok(["service", "install", "--dry-run"])).toBe(readFileSync(path, "utf8"));

    await box.ok(["service", "uninstall"]);
    expect(existsSync(path)).toBe(false);
    expect(readFileSync(calls, "utf8")).toMatch(/(enable --now|bootstrap).*\n.*(disable --now|bootout)/);
  });

  test.each([
    ["at its screen", () => true, "gui", "gui"],
    ["over SSH, with nobody at its screen", () => false, "user", "user"],
    ["at its screen, after an install over SSH", (target) => !target.endsWith("daemon"), "gui", "user"],
  ])("a Mac %s gets a launchd domain that exists", (_, knows, startsIn, stopsIn) => {
    const { start, stop, render } = serviceManager("darwin", knows);
    expect([start[0][2], stop[2]].map((target) => target.split("/")[0])).toEqual([startsIn, stopsIn]);
    expect(render(SPEC).includes("Background")).toBe(startsIn === "user");
  });

  test.skipIf(!Bun.which("systemd-analyze"))(
    "systemd reads the unit as meant (skipped without systemd-analyze)",
    async () => {
      await using docker = await dockerSandbox();
      const path = join(docker.box.directory, "berth.service");
      writeFileSync(path, serviceManager("linux").render(SPEC));
      const { code, stdout } = await docker.exec("systemd-analyze", ["verify", path], {
        SYSTEMD_LOG_LEVEL: "debug",
      });
      expect(code).toBe(0);
      expect(stdout).toContain('Environment: A=x "<&>" 5%\n');
      expect(stdout).toMatch(/Command Line: \/bin\/sh .a b\\?\$\\?\$c%d.\n/);
    },
  );

  test.skipIf(!Bun.which("python3"))(
    "the launchd agent is a valid property list (skipped without python3)",
    () => {
      const script = "import json, plistlib, sys; print(json.dumps(plistlib.loads(sys.stdin.buffer.read())))";
      const { stdout } = Bun.spawnSync(["python3", "-c", script], {
        stdin: Buffer.from(serviceManager("darwin").render(SPEC)),
      });
      expect(JSON.parse(stdout)).toMatchObject({
        ProgramArguments: SPEC.command,
        EnvironmentVariables: SPEC.env,
        RunAtLoad: true,
      });
    },
  );
});

describe("completion", () => {
  test("offers commands, flags, choices and models", async () => {
    await using docker = await dockerSandbox();
    await docker.box.ok(["pull", "smollm2"]);
    const offered = async (...words) =>
      (await docker.box.ok(["__completeNoDesc", ...words])).trim().split("\n");
    expect(await offered("doc")).toEqual(["doctor", ":4"]);
    expect(await offered("service", "")).toEqual(["install", "uninstall", ":4"]);
    expect(await offered("list", "--js")).toEqual(["--json", ":4"]);
    expect(await offered("configure", "--preset", "lo")).toEqual(["long-context", ":4"]);
    expect(await offered("run", "--seed", "1", "")).toEqual(["smollm2", ":4"]);
    expect(await offered("compose", "prefetch", "-f", "")).toEqual([":0"]);
  });

  test.each(
    [
      [
        "bash",
        'eval "$(berth completion bash)"; COMP_LINE="berth doc" COMP_POINT=9; _berth berth; echo $COMPREPLY',
      ],
      [
        "zsh",
        'compdef() {}; _describe() { print -l $choices }; eval "$(berth completion zsh)"; words=(berth doc) CURRENT=2; _berth',
      ],
      ["fish", 'berth completion fish | source; complete -C "berth doc"'],
    ].filter(([shell]) => Bun.which(shell)),
  )("works in %s (of the shells that are installed)", async (shell, script) => {
    await using docker = await dockerSandbox();
    expect((await docker.exec(shell, ["-c", script])).stdout).toMatch(/^doctor\b.*\n$/);
  });
});

test("the command reference names every command, and the Compose guide every option and example", async () => {
  const { COMMANDS } = await import("../../core/cli/commands.ts");
  const { OPTIONS } = await import("../../core/cli/compose/provider/options.ts");
  const read = (path) => readFileSync(join(ROOT, path), "utf8");
  const names = (table, parent) =>
    Object.entries(table).flatMap(([name, { hidden, load, subcommands = {} }]) =>
      hidden ? [] : [...(load ? [parent + name] : []), ...names(subcommands, `${parent}${name} `)],
    );
  expect(
    names(COMMANDS, "").filter((name) => !new RegExp(`\`${name}[\` ]`).test(read("docs/cli.md"))),
  ).toEqual([]);
  const guide = read("docs/compose.md");
  expect(Object.keys(OPTIONS).filter((name) => !guide.includes(`\`${name}\``))).toEqual([]);
  for (const name of ["compose.yaml", "models.yaml", "app.mjs"])
    expect(guide).toContain(read(`examples/compose/${name}`));
});
