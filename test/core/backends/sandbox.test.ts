// What the end-to-end tests cannot reach on one machine: other systems, older kernels and a GPU.
import { expect, test } from "bun:test";
import { mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { denialDetails } from "../../../core/backends/sandbox/denial.ts";
import { contains, policyFor } from "../../../core/backends/sandbox/policy.ts";
import { Sandbox } from "../../../core/backends/sandbox/sandbox.ts";
import { seatbeltProfile } from "../../../core/backends/sandbox/seatbelt.ts";
import { landlock } from "../../../core/backends/sandbox/system.ts";
import { FailedTrial, SandboxTrials } from "../../../core/backends/sandbox/trials.ts";
import { loadConfig } from "../../../core/config/load.ts";
import { Log } from "../../../core/log.ts";
import { vllm } from "../../../plugins/vllm/index.ts";
import { BerthError } from "../../../sdk/index.ts";
import { writeTree } from "../../support/artifacts.ts";
import { Workshop } from "../../support/stand-in.ts";

const BACKEND = { name: "it", entry: "/nowhere/plugin.js", needs: {}, probes: true };
const configIn = (workshop, env = {}) => loadConfig({ BERTH_HOME: join(workshop.directory, "home"), ...env });

test.each([
  [landlock(7, true), "confined", "Landlock 7 and seccomp"],
  [landlock(4, true), "partial", "left open: signals to other programs"],
  [landlock(1, true), "partial", "emptying files"],
  [landlock(7, false), "partial", "left open: local sockets"],
  ["Landlock is not available", "unconfined", "Landlock is not available"],
])("what a system lacks is reported (%#)", async (mechanism, state, detail) => {
  using workshop = new Workshop();
  const protection = new Sandbox(await configIn(workshop), () => mechanism).protection(BACKEND);
  expect(protection).toEqual({ state, detail: expect.stringContaining(detail) });
});

test("`required` refuses a system that cannot confine", async () => {
  using workshop = new Workshop();
  const sandbox = new Sandbox(await configIn(workshop, { BERTH_SANDBOX: "required" }), () => "no Landlock");
  expect(() => sandbox.confine(BACKEND, "serve")).toThrow(/required.*no Landlock.*sandbox: auto/);
});

test("vLLM has the network only to install, and across machines", async () => {
  using workshop = new Workshop();
  const config = await configIn(workshop);
  const backend = { name: "vllm", needs: { ...vllm.needs, programs: [] } };
  const cluster = { ...config, backends: { vllm: { masterAddress: "127.0.0.2" } } };
  expect(policyFor(config, backend, "serve", []).sockets).toBe("port");
  expect(policyFor(config, backend, "install", []).sockets).toBe("any");
  expect(policyFor(cluster, backend, "serve", []).sockets).toBe("any");
});

test("a Python brings its prefix, but no link that a worker left opens another folder", async () => {
  using workshop = new Workshop();
  const at = (path) => join(workshop.directory, path);
  writeTree(workshop.directory, {
    "base/bin/python3": "",
    "base/lib/os.py": "",
    "base/share/x": "",
    "keys/id": "",
  });
  for (const [name, target] of [
    ["env", "base/bin/python3"],
    ["trap", "keys/id"],
  ]) {
    mkdirSync(at(`home/backends/it/${name}/bin`), { recursive: true });
    symlinkSync(at(target), at(`home/backends/it/${name}/bin/python`));
  }
  const { read } = policyFor(
    await configIn(workshop),
    { name: "it", needs: { programs: ["none"] } },
    "serve",
    [],
  );
  const isRead = (path) => read.some((folder) => contains(folder, at(path)));
  expect(["base/lib/os.py", "base/share/x", "keys/id"].map(isRead)).toEqual([true, false, false]);
});

test("a load that fails in the sandbox gets one try outside it, and the backend stays confined meanwhile", async () => {
  using workshop = new Workshop();
  const config = await configIn(workshop);
  const sandbox = new Sandbox(config, () => landlock(7, true));
  const trials = new SandboxTrials(config, sandbox, new Log("error").logger);
  const crash = new BerthError("engine_failed", "It crashed.");
  const getsTry = (error, backend = BACKEND) =>
    trials.confinedLoadEnded(backend, { id: "a" }, error) instanceof FailedTrial;
  expect(getsTry(new BerthError("invalid_model", "It is damaged."))).toBe(false);
  expect([getsTry(crash), sandbox.confines(BACKEND)]).toEqual([true, true]);
  trials.noteTried(BACKEND, { id: "a" });
  expect(getsTry(crash)).toBe(false);
  expect(getsTry(crash, { name: "built-in", needs: {} })).toBe(process.platform !== "linux");
});

test("in the macOS profile the innermost folder decides, and no path can end a string", () => {
  const policy = {
    read: ['/Users/a/.berth/backends/x") (allow default', "/Users"],
    write: ["/private/tmp/w"],
    hidden: ["/Users/a"],
  };
  const lines = seatbeltProfile({ ...policy, sockets: "socket" }).split("\n");
  expect(
    lines.filter((line) => /^\([\w* -]+\(subpath "\/Users[^ ]*( \(allow default)?"\)\)$/.test(line)),
  ).toEqual([
    '(allow file-read-data (subpath "/Users"))',
    '(deny file-read-data file-write* (subpath "/Users/a"))',
    '(allow file-read-data (subpath "/Users/a/.berth/backends/x\\") (allow default"))',
  ]);
  expect(lines.slice(-2)).toEqual(["(deny network*)", '(allow network* (subpath "/private/tmp/w"))']);
});

test("a denial is known by its code, and by its text only in another program's output", () => {
  const refused = Object.assign(new Error("no"), { code: "EACCES" });
  expect(
    [
      new BerthError("invalid_model", "It cannot be read.", { cause: refused }),
      new Error("pip failed: [Errno 1] Operation not permitted: '/x'"),
      new BerthError("invalid_model", 'Its template says "Permission denied".'),
      new Error("Two system messages are not permitted."),
    ].map((failure) => denialDetails(failure).deniedWith),
  ).toEqual(["EACCES", "EPERM", undefined, undefined]);
});
