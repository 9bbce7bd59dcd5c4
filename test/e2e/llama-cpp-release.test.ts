import { describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { PINS } from "../../bin/install/pins.js";
import { RELEASE } from "../../plugins/llama-cpp/native/release.ts";
import { RUNTIME, Sandbox, until } from "../support/berth.ts";
import { tinyGguf } from "../support/gguf-models.ts";
import { order, puppetSandbox } from "../support/puppet.ts";

const ASK = ["--max-tokens", "4", "hi"];
const other = Object.values(PINS.versions).find(({ release }) => release !== RELEASE.name)?.release;

test.skipIf(!RELEASE.architectures.includes("spark2_5"))(
  "a model of an architecture that came with v0.9.0 answers (needs that release)",
  async () => {
    await using box = new Sandbox();
    await box.ok(["package", "--gguf", tinyGguf("recent"), "recent"]);
    const daemon = await box.serve();
    const response = await daemon.post("/v1/completions", {
      model: "recent",
      prompt: "a",
      max_tokens: 4,
      ignore_eos: true,
    });
    expect((await response.json()).usage.completion_tokens).toBe(4);
    expect(await box.ok(["backend", "ls"])).toContain(RELEASE.name);
  },
);

test.skipIf(RUNTIME !== "binary" || !other)(
  "the libraries of another release are refused by name (needs the executable, and two pinned releases)",
  async () => {
    // The executable then has that release's declarations, and still its own libraries.
    await using box = new Sandbox({ BERTH_TEST_RELEASE: other });
    const { code, stderr } = await box.run(["run", tinyGguf(), ...ASK]);
    expect(code).toBe(1);
    expect(stderr).toContain(`are llama.cpp ${RELEASE.name}, and this Berth is made for ${other}`);
  },
);

describe("an architecture that the release lacks", () => {
  const next = () =>
    tinyGguf("chat", { metadata: { "general.architecture": "next", "next.block_count": 2 } });

  test("goes to an installed llama-server", async () => {
    await using box = new Sandbox();
    box.env.LLAMA_SERVER_PATH = join(box.directory, "llama-server");
    writeFileSync(box.env.LLAMA_SERVER_PATH, "#!/bin/sh\necho 'version: 1'\n", { mode: 0o755 });
    await box.ok(["package", "--gguf", next(), "next"]);
    expect(JSON.parse(await box.ok(["inspect", "next"])).engine).toMatchObject({
      backend: "llama-server",
      reason: expect.stringContaining('does not know the architecture "next"'),
    });
  });

  test("is refused with the release and the way out, where there is none", async () => {
    await using box = new Sandbox({ LLAMA_SERVER_PATH: "/nowhere" });
    await box.ok(["package", "--gguf", next(), "next"]);
    const { stderr } = await box.run(["run", "next", ...ASK]);
    expect(stderr).toContain(`llama.cpp ${RELEASE.name} does not know the architecture "next"`);
    expect(stderr).toContain("A newer llama-server may");
  });
});

test("the version names the build", async () => {
  await using box = new Sandbox();
  const build = RUNTIME === "binary" ? "([0-9a-f]{7,}|unknown)(\\.[0-9a-f]{7})?" : "source";
  expect(await box.ok(["--version"])).toMatch(new RegExp(`^berth \\d+\\.\\d+\\.\\d+\\+${build}\n$`));
});

test("a slower path that a load takes is logged, and shown by doctor", async () => {
  const fallback = "It keeps whole states, which is slower.";
  await using box = await puppetSandbox({ slow: { fallback }, quick: {} });
  const daemon = await box.serve();
  for (const model of ["slow", "quick"]) await order(daemon, model, "say:hi");
  await until(() => daemon.output.stderr.includes(fallback));
  const findings = JSON.parse((await box.run(["doctor", "--json"])).stdout);
  expect(findings.filter(({ detail }) => detail === "takes a slower path")).toEqual([
    { check: "slow", level: "warning", detail: "takes a slower path", fix: fallback },
  ]);
});
