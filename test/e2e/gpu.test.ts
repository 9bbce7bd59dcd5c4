import { describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { backendLibrary, CountingMachine, cannotCount, NEEDS } from "../support/counting-gpu.ts";
import { tinyGguf } from "../support/gguf-models.ts";
import { lavapipe, linux, runWith, softwareDriver } from "../support/gpu.ts";
import { addStubBuild, stubDriver } from "../support/stub-cuda.ts";

const compiler = Bun.which("cc");

describe.skipIf(!linux || !lavapipe)("software Vulkan (skipped without Mesa's lavapipe on Linux x64)", () => {
  test("is passed over unless it is asked for", async () => {
    const { status, logprobs } = await runWith({ gpu: "vulkan" }, softwareDriver);
    expect(status).toMatch(/Vulkan is not in use: llvmpipe.* is emulated/);
    expect(logprobs).toHaveLength(3);
  }, 120_000);

  test.skipIf(!compiler)(
    "a driver that crashes falls back to the CPU (skipped without cc)",
    async () => {
      const { status, logprobs } = await runWith({ gpu: "vulkan" }, (directory) => {
        const library = join(directory, "driver.so");
        const source =
          "#include <signal.h>\n__attribute__((constructor)) void start(void) { raise(SIGKILL); }";
        Bun.spawnSync([compiler, "-shared", "-fPIC", "-xc", "-", "-o", library], {
          stdin: Buffer.from(source),
        });
        const manifest = {
          file_format_version: "1.0.0",
          ICD: { library_path: library, api_version: "1.3.0" },
        };
        writeFileSync(join(directory, "driver.json"), JSON.stringify(manifest));
        return { VK_DRIVER_FILES: join(directory, "driver.json") };
      });
      expect(status).toContain("Vulkan is not in use: it crashed with SIGKILL");
      expect(logprobs).toHaveLength(3);
    },
    120_000,
  );
});

describe.skipIf(!linux || cannotCount)(`CUDA, on a stand-in driver (${NEEDS})`, () => {
  /** A machine with an RTX 4090 under driver 580, and those builds of CUDA. */
  async function withCuda(builds) {
    const box = new CountingMachine("a 24 GB card", {
      GGML_BACKEND_PATH: undefined,
      BERTH_CONTEXT_SIZE: "256",
    });
    Object.assign(box.env, stubDriver(box.directory, 13_000, "89"), {
      BERTH_SANDBOX_WRITE: box.env.BERTH_SANDBOX_WRITE,
    });
    for (const [major, backend] of Object.entries(builds)) addStubBuild(box.home, Number(major), backend);
    await box.ok(["package", "--gguf", tinyGguf(), "tiny"]);
    writeFileSync(join(box.home, "config.yaml"), "backends: {llama.cpp: {gpu: cuda}}\n");
    return box;
  }

  test("a card that lists itself and then aborts in compute costs only that build", async () => {
    await using box = await withCuda({ 13: backendLibrary("-DABORTS"), 12: backendLibrary() });
    const { code, stderr } = await box.run(["run", "--detach", "tiny"]);
    expect([code, stderr]).toEqual([0, expect.not.stringContaining("CPU")]);
    expect(await box.ok(["backend", "ls"])).toContain("linux-x64-cuda-12");
    expect(await box.ok(["ps"])).toContain("layers on Count0");
  });

  test("a GPU that goes unused is told of by run, ps, doctor and the log, with the step to take", async () => {
    await using box = await withCuda({ 13: backendLibrary("-DABORTS") });
    const daemon = await box.serve();
    const warning =
      /on the CPU.*SIGABRT.*no kernel image.*"berth backend install llama.cpp", which downloads about \d+ MiB/;
    expect(await box.run(["run", "tiny", "--max-tokens", "1", "hi"])).toMatchObject({
      code: 0,
      stderr: expect.stringMatching(warning),
    });
    expect((await box.run(["ps"])).stderr).toMatch(warning);
    expect((await box.run(["doctor"])).stdout).toMatch(warning);
    expect(daemon.output.stderr).toMatch(warning);
  });
});
