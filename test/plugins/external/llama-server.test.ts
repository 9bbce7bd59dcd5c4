import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { llamaServer } from "../../../plugins/llama-server/index.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import { say, Workshop } from "../../support/stand-in.ts";

/** Answers as an older build with two cards and an integrated GPU would. */
function standIn(workshop) {
  const devices =
    "  ROCm0: Radeon A (16384 MiB, 16000 MiB free)\n  ROCm1: Radeon B (8192 MiB, 8000 MiB free)\n" +
    "  ROCm2: AMD Radeon Graphics (48000 MiB, 47000 MiB free)";
  workshop.script(
    "bin/com.docker.llama-server",
    `case $1 in
      --version) echo 'version: 9879 (abc1234)' >&2 ;;
      --list-devices) echo '${devices}' ;;
      *) ${workshop.serve} ;;
    esac`,
  );
  workshop.setEnv({ LLAMA_SERVER_PATH: `${workshop.directory}/bin` });
}

const gguf = (workshop, kind, files = {}) =>
  workshop.model({ "model.gguf": readFileSync(tinyGguf(kind)), ...files }, "gguf");

test("LLAMA_SERVER_PATH is a folder, and several GPUs count as one", async () => {
  using workshop = new Workshop();
  standIn(workshop);
  expect(await llamaServer.probe(workshop.context(llamaServer))).toMatchObject({
    installed: true,
    version: "9879",
    accelerator: { name: "Radeon A + Radeon B", totalBytes: 24 * 1024 ** 3 },
  });
});

test("LLAMA_SERVER_PATH may name the program itself", async () => {
  using workshop = new Workshop();
  standIn(workshop);
  workshop.setEnv({ LLAMA_SERVER_PATH: `${workshop.directory}/bin/com.docker.llama-server` });
  expect(await llamaServer.probe(workshop.context(llamaServer))).toMatchObject({ installed: true });
});

test("a missing program gives the command that installs it", async () => {
  using workshop = new Workshop();
  workshop.setEnv({ PATH: workshop.directory, LLAMA_SERVER_PATH: undefined });
  const loading = llamaServer.load(
    workshop.context(llamaServer, {}, { model: await gguf(workshop, "chat") }),
  );
  await expect(loading).rejects.toThrow("berth backend install llama-server");
});

test("each slot gets the whole context, and the projector and options reach the command line", async () => {
  using workshop = new Workshop();
  standIn(workshop);
  const model = await gguf(workshop, "chat", { "mmproj.gguf": "" });
  const options = { cpuMoeLayers: 4, tensorSplit: "2,1", kvOffload: false, gpuLayers: -1, mmap: false };
  const { line, env, engine } = await workshop.launch(llamaServer, options, { model });
  for (const expected of [
    "--ctx-size 4096 --parallel 2 --offline",
    "--n-cpu-moe 4",
    "--tensor-split 2,1",
    "--no-kv-offload",
  ]) {
    expect(line).toContain(expected);
  }
  expect(line).toMatch(/^--host \S+\.sock .*--n-gpu-layers 999 .*--mmproj \S+mmproj\.gguf/);
  expect(env.LLAMA_ARG_LOAD_MODE).toBe("none");
  expect([engine.contextSize, engine.settings.includes("images")]).toEqual([2048, true]);
});

test("a named tool becomes a schema, and a second cache scope ends prompt reuse", async () => {
  using workshop = new Workshop();
  standIn(workshop);
  const tools = ["a", "b"].map((name) => ({ name, parameters: { title: name } }));
  const named = {
    input: { ...say("hi").input, tools, toolChoice: { name: "b" } },
    sampling: { repeatPenalty: 1.2 },
  };
  const requests = [named, say("hi", { cacheScope: "other" }), say("hi")];
  const { bodies } = await workshop.launch(
    llamaServer,
    {},
    { model: await gguf(workshop, "chat") },
    requests,
  );
  expect(bodies[0]).toMatchObject({
    tool_choice: "none",
    response_format: { json_schema: { schema: { title: "b" } } },
    repeat_penalty: 1.2,
  });
  expect(bodies.map((body) => body.cache_prompt)).toEqual([true, false, false]);
});

test.each([
  ["NVIDIA GB10", true, false],
  ["AMD Radeon 8060S Graphics (RADV GFX1151)", true, false],
  ["Intel(R) Iris(R) Xe Graphics (ADL GT2)", true, true],
  ["Intel(R) Arc(tm) A770 Graphics (DG2)", false, false],
  ["AMD Radeon RX 7900 XTX (RADV NAVI31)", false, false],
])("%s shares the RAM: %p; may be slower than the CPU: %p", async (name, unified, warns) => {
  using workshop = new Workshop();
  const path = workshop.script(
    "llama-server",
    `echo 'version: 1'; echo '  GPU0: ${name} (9000 MiB, 8000 MiB free)'`,
  );
  const { accelerator, gpuWarning } = await llamaServer.probe(workshop.context(llamaServer, { path }));
  expect([accelerator.unified, gpuWarning !== undefined]).toEqual([unified, warns]);
});
