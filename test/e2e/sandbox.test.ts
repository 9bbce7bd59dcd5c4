// Every file and listener that a worker is sent after here is one that this test made.
import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { spawn } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { systemMechanism } from "../../core/backends/sandbox/system.ts";
import { packageModel } from "../../core/packaging/index.ts";
import { openStore } from "../../core/store/index.ts";
import { writeTree } from "../support/artifacts.ts";
import { ROOT, Sandbox, until } from "../support/berth.ts";
import { tinyGguf } from "../support/gguf-models.ts";
import { order } from "../support/puppet.ts";

const mechanism = systemMechanism();
const isWhole = typeof mechanism !== "string" && mechanism.gaps("port").length === 0;
const SOURCE = readFileSync(join(ROOT, "test/support/errand-plugin.js"), "utf8");
const REFUSED = expect.stringMatching(/^refused/);

describe.skipIf(!isWhole)("the sandbox (skipped without Linux 6.12 and pidfd_getfd)", () => {
  const box = new Sandbox({ BERTH_SPARE_WORKER: "false", BERTH_CONTEXT_SIZE: "256" });
  const at = (...path) => join(box.directory, ...path);
  const listeners = [createServer(), createServer(), createSocket("udp4")];
  let bystander;
  let outside;
  let daemon;

  const pluginSource = (name, more) =>
    SOURCE.replace("/* DECLARATION */", `name: "${name}", formats: [{ name: "${name}" }], ${more}`);

  async function addModel(tag, format, traits = {}) {
    const files = [{ path: "traits.json", text: JSON.stringify({ tag, ...traits }) }];
    await packageModel(await openStore(box.home), { files, format, tag });
  }

  async function copyIn(name, more, traits) {
    writeTree(join(box.home, "plugins", name), { "plugin.js": pluginSource(name, more) });
    await addModel(name, name, traits);
  }

  async function run(model, errands, server = daemon) {
    const outcomes = {};
    for (const [name, errand] of Object.entries(errands)) {
      const { text, error } = await order(server, model, JSON.stringify(errand));
      outcomes[name] = text ?? error;
    }
    return outcomes;
  }

  const all = (errands, outcome) => Object.fromEntries(Object.keys(errands).map((name) => [name, outcome]));
  const protectionOf = async (model, server = daemon) =>
    (await server.get("/engines/ps")).find(({ model_name }) => model_name === model).sandbox;

  beforeAll(async () => {
    writeTree(box.directory, { "diary.txt": "mine", "shared/word.txt": "ours", "out/.keep": "" });
    writeTree(at("plain"), { "plugin.js": pluginSource("plain", "needs: {}") });
    expect(await box.ok(["plugin", "add", "plain"])).toMatch(/runs in the sandbox.*nothing more/s);
    await addModel("plain", "plain");
    await addModel("other", "plain");
    writeTree(box.home, { "credentials.json": { version: 1 } });

    const [tcp, unix, udp] = listeners;
    tcp.listen(0, "127.0.0.1");
    unix.listen(at("other.sock"));
    udp.bind(0, "127.0.0.1");
    await Promise.all(listeners.map((listener) => once(listener, "listening")));
    bystander = spawn("/bin/sleep", ["600"]);
    const store = await openStore(box.home);
    outside = {
      "a file in the home": ["read", at("diary.txt")],
      "the same, through a child": ["cat", at("diary.txt")],
      "Berth's credentials": ["read", join(box.home, "credentials.json")],
      "another model": [
        "read",
        `${(await store.bundle(await store.get("other"))).model.directory}/traits.json`,
      ],
      "another program's environment": ["read", `/proc/${bystander.pid}/environ`],
      "a new file": ["write", at("out/new.txt")],
      "its installed engine": ["write", "$DATA/new.txt"],
      "a signal": ["signal", bystander.pid],
      "a port": ["tcp", tcp.address().port],
      "a socket": ["unix", at("other.sock")],
      "a datagram": ["udp", udp.address().port],
    };
    daemon = await box.serve();
  });

  afterAll(async () => {
    bystander?.kill();
    for (const listener of listeners) listener.close();
    await box.dispose();
  });

  test("a plugin that needs nothing has its own folders and server, and no more", async () => {
    const own = {
      model: ["read", "$MODEL/traits.json"],
      cache: ["write", "$CACHE/x"],
      temp: ["write", "$TEMP/x"],
      server: ["ownSocket"],
    };
    expect(await run("plain", own)).toEqual(all(own, "done"));
    const forbidden = { ...outside, weights: ["write", "$MODEL/traits.json"], port: ["ownPort"] };
    expect(await run("plain", forbidden)).toEqual(all(forbidden, REFUSED));
    expect(await protectionOf("plain")).toEqual({ state: "confined", detail: mechanism.name });
    expect(await box.ok(["ps"])).toMatch(/^plain .* confined/m);
  });

  test("a model whose cache folder is deleted can write there again", async () => {
    const errands = { cache: ["write", "$CACHE/x"], model: ["read", "$MODEL/traits.json"] };
    await run("plain", errands);
    rmSync(join(box.home, "cache/backends"), { recursive: true });
    rmSync(join(box.home, "cache/loans"), { recursive: true });
    expect(await run("plain", errands)).toEqual(all(errands, "done"));
  });

  test("with `sandbox: off` each of those succeeds", async () => {
    const free = await box.serve([], { env: { BERTH_SANDBOX: "off" } });
    expect(await run("plain", outside, free)).toEqual(all(outside, "done"));
    expect((await protectionOf("plain", free)).state).toBe("unconfined");
    await free.stop();
  });

  test("a plugin gets what it declares, except Berth's own files", async () => {
    await copyIn("wide", `needs: { read: ["~"], write: ["~/out"], server: "port" }`);
    const {
      "a file in the home": read,
      "a new file": write,
      "the same, through a child": _,
      ...rest
    } = outside;
    const declared = { read, write, port: ["ownPort"] };
    expect(await run("wide", declared)).toEqual(all(declared, "done"));
    expect(await run("wide", rest)).toEqual(all(rest, REFUSED));

    await copyIn("online", "needs: { network: true }");
    expect(await run("online", { read, port: outside["a port"] })).toEqual({ read: REFUSED, port: "done" });
    expect(await protectionOf("online")).toMatchObject({
      state: "partial",
      detail: expect.stringContaining("the network"),
    });

    await copyIn("alone", `needs: { server: "none" }`);
    const sockets = { own: ["ownSocket"], other: outside["a socket"], port: outside["a port"] };
    expect(await run("alone", sockets)).toEqual(all(sockets, REFUSED));
  });

  test("a plugin that declares nothing runs as before, unless the sandbox is required", async () => {
    await copyIn("old", "");
    expect(await run("old", { read: outside["a file in the home"] })).toEqual({ read: "done" });
    expect(await protectionOf("old")).toEqual({
      state: "unconfined",
      detail: "it does not declare its needs",
    });
  });

  test("a start that fails only when confined goes on unconfined and says so, but not under `required`", async () => {
    const driver = JSON.stringify(at("shared/word.txt"));
    await copyIn(
      "picky",
      `needs: {}, probe: async () => ({ installed: readFileSync(${driver}).length > 0 })`,
    );
    await copyIn("late", "needs: {}", { readAtLoad: at("shared/word.txt") });
    await copyIn("curious", `needs: {}, describe: async () => void readFileSync(${driver})`);
    const read = outside["a file in the home"];
    for (const name of ["picky", "late", "curious"]) {
      expect(await run(name, { read })).toEqual({ read: "done" });
      expect((await protectionOf(name)).state).toBe("unconfined");
      expect(daemon.output.stderr).toMatch(
        new RegExp(`WARN The backend ${name} runs unconfined.*word\\.txt`),
      );
    }

    const strict = await box.serve([], { env: { BERTH_SANDBOX: "required" } });
    expect((await run("old", { read }, strict)).read).toMatch(/sandbox is required.*does not declare/);
    expect((await run("picky", { read }, strict)).read).toContain("EACCES");
    expect((await run("late", { read }, strict)).read).toMatch(/EACCES.*sandbox_read/s);
    await strict.stop();
  });

  test("an unconfined try that its client leaves lets no other model out, and is not used up", async () => {
    await copyIn("left", "needs: {}", { readAtLoad: at("shared/word.txt"), waitsFor: at("go") });
    await addModel("sibling", "left");
    const read = outside["a file in the home"];
    const leaveTheTry = async () => {
      const leaver = new AbortController();
      const left = order(daemon, "left", JSON.stringify(read), { signal: leaver.signal }).catch(() => {});
      const isOnTrial = ({ model_name, sandbox }) => model_name === "left" && sandbox.state === "unconfined";
      await until(async () => (await daemon.get("/engines/ps")).some(isOnTrial));
      leaver.abort();
      await left;
      await daemon.post("/engines/unload", { models: ["left"] });
      await until(async () => !(await daemon.get("/engines/ps")).some(isOnTrial));
    };
    await leaveTheTry();
    await leaveTheTry();
    expect(await run("sibling", { read })).toEqual({ read: REFUSED });
  });

  test("once a backend has loaded in the sandbox, no model gets out by failing", async () => {
    await addModel("sly", "plain", { readAtLoad: at("diary.txt") });
    expect((await run("sly", { read: outside["a file in the home"] })).read).toMatch(
      /EACCES.*in the sandbox/s,
    );
  });

  test("the built-in engine's spare worker is confined, and its links go when the daemon is killed", async () => {
    await daemon.stop();
    const loans = join(box.home, "cache/loans");
    await box.ok(["package", "--gguf", tinyGguf(), "tiny"]);
    daemon = await box.serve([], { env: { BERTH_SPARE_WORKER: "true" } });
    await daemon.get("/engines/profile?model=tiny");
    const idle = readdirSync(loans);
    const load = () => daemon.post("/v1/completions", { model: "tiny", prompt: "a", max_tokens: 1 });
    expect((await load()).status).toBe(200);
    expect(idle.flatMap((worker) => readdirSync(join(loans, worker)))).toHaveLength(1);
    const [{ pid, sandbox }] = await daemon.get("/engines/ps");
    expect(sandbox.state).toBe("confined");
    for (const thread of readdirSync(`/proc/${pid}/task`))
      expect(readFileSync(`/proc/${pid}/task/${thread}/status`, "utf8")).toMatch(
        /^NoNewPrivs:\s1\nSeccomp:\s2/m,
      );

    await box.ok(["unload", "--all"]);
    rmSync(join(box.home, "cache"), { recursive: true });
    expect((await load()).status).toBe(200);
    daemon.child.kill("SIGKILL");
    await until(() => !existsSync(loans) || readdirSync(loans).length === 0, "the links to go");
  });
});
