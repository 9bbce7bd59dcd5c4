import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { PLATFORM } from "../../core/runtime/machine.ts";
import { ROOT, Sandbox } from "../support/berth.ts";
import { smolLm2 } from "../support/models.ts";
import { stripes } from "../support/pictures.ts";
import { projectorGguf } from "../support/projectors.ts";
import { freshClone, SKIPS_SHIPPING, shell } from "./support.ts";

const USES_THE_SDK = `import { BerthError, CONTRACT_VERSION, defineBackend } from "berth-runner/sdk";
const backend = defineBackend({
  apiVersion: CONTRACT_VERSION,
  name: "mine",
  description: "",
  formats: [{ name: "mine" }],
  options: { size: { type: "integer", description: "", default: 1 } },
  load: async ({ options }) => ({ contextSize: options.size }),
});
console.log(backend.name, BerthError.is(new BerthError("internal", "")));
`;

function expectUsableSdk(box) {
  const cwd = box.directory;
  for (const name of ["use.js", "use.ts"]) writeFileSync(join(cwd, name), USES_THE_SDK);
  writeFileSync(join(cwd, "wrong.ts"), USES_THE_SDK.replace("options.size", "options.sise"));
  const tool = (program, ...args) => {
    const { status, stdout, stderr } = spawnSync(program, args, {
      cwd,
      env: box.env,
      encoding: "utf8",
    });
    return { status, output: stdout + stderr };
  };
  const [deno, tsc] = [join(ROOT, "node_modules/deno/deno"), join(ROOT, "node_modules/.bin/tsc")];
  const printed = { status: 0, output: expect.stringMatching(/^mine .*true/) };
  expect([
    tool("node", "use.js"),
    tool(process.execPath, "use.ts"),
    tool(deno, "run", "-A", "use.ts"),
  ]).toEqual([printed, printed, printed]);
  for (const check of [
    [deno, "check"],
    [tsc, "--noEmit", "--strict", "--module", "nodenext"],
  ]) {
    expect(tool(...check, "use.ts")).toMatchObject({ status: 0 });
    expect(tool(...check, "wrong.ts").output).toContain("'sise' does not exist");
  }
}

/** The builds of llama.cpp anywhere in the sandbox. */
function buildsIn(box) {
  const paths = readdirSync(box.directory, { recursive: true });
  return paths.flatMap((path) => /@node-llama-cpp\/([^/]+)\/bins$/.exec(path)?.[1] ?? []).sort();
}

describe.skipIf(SKIPS_SHIPPING)("the npm package (large downloads: run npm run test:shipping)", () => {
  let packing;
  const sources = { "a git URL": `git+file://${ROOT}` };
  beforeAll(async () => {
    packing = new Sandbox();
    const cwd = freshClone(packing);
    const name = await shell(packing, "npm pack --silent --pack-destination ..", { cwd });
    sources["its tarball"] = join(packing.directory, name.trim());
    rmSync(cwd, { recursive: true });
  });
  afterAll(() => packing?.dispose());

  test("its tarball has image input for every target, and the kernels for x64", () => {
    const paths = spawnSync("tar", ["tzf", sources["its tarball"]], { encoding: "utf8" }).stdout;
    for (const platform of ["darwin-arm64", "linux-arm64", "linux-x64"])
      expect(paths).toMatch(new RegExp(`native/[^/]*${platform}.*mtmd`));
    expect(paths).toMatch(/native\/[^/]*kernels[^/]*linux-x64/);
  });

  test.each([
    ["its tarball", "locally"],
    ["its tarball", "globally"],
    ["a git URL", "locally"],
    ["a git URL", "globally"],
  ])("installed from %s, %s, it runs a real model, and reads a picture", async (source, where) => {
    await using box = new Sandbox({ BERTH_CONTEXT_SIZE: "512", BERTH_CUDA: "false" });
    const isGlobal = where === "globally";
    writeFileSync(join(box.directory, "package.json"), '{"type":"module"}');
    await shell(box, `npm install ${isGlobal ? "-g" : ""} "${sources[source]}"`);
    if (PLATFORM === "linux-x64") expect(buildsIn(box)).toEqual(["linux-x64", "linux-x64-vulkan"]);
    console.log(await shell(box, `du -sm ${isGlobal ? "global" : "node_modules"}`));

    box.command = [join(box.directory, isGlobal ? "global/bin/berth" : "node_modules/.bin/berth")];
    const flags = ["--system", "You are a helpful assistant.", "--temperature", "0"];
    expect(await box.ok(["run", ...flags, smolLm2(), "What is the capital of France?"])).toContain("Paris");
    writeFileSync(join(box.directory, "picture.png"), stripes(1));
    await box.ok(["package", "--gguf", smolLm2(), "--mmproj", projectorGguf("llava", 576), "seeing"]);
    await box.ok(["configure", "seeing", "--", "--n-predict", "4"]);
    await box.ok(["run", "seeing", "What is this? @picture.png"]);
    await box.ok(["plugin", "new", "mine"]);
    await box.ok(["plugin", "add", "mine"]);
    const page = await fetch(box.daemons()[0].url, { headers: { accept: "text/html" } });
    expect(await page.text()).toContain("<script");
    if (!isGlobal) expectUsableSdk(box);
  });

  test.skipIf(PLATFORM !== "linux-x64")(
    "CUDA can be added later, and is found (runs on linux-x64)",
    async () => {
      await using box = new Sandbox();
      await shell(box, `npm install -g --ignore-scripts "${sources["its tarball"]}"`);
      await shell(box, `mkdir home; echo "backends: {llama.cpp: {gpu: cuda}}" > home/config.yaml`);
      expect(await shell(box, "berth backend ls")).toContain("built without it");
      await shell(box, "BERTH_CUDA=true npm rebuild -g berth-runner");
      const expected = existsSync("/dev/nvidiactl") ? "linux-x64-cuda" : "libcuda.so.1 was not found";
      expect(await shell(box, "berth backend ls")).toContain(expected);
      console.log(await shell(box, "du -sm global"));
    },
  );
});
