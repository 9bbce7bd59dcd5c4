// Large models on simulated GPUs. Every case runs in `npm run test:hardware`, and a few of each kind in `npm test`.
import { afterAll, describe, expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DOCKER } from "../support/artifacts.ts";
import { Sandbox } from "../support/berth.ts";
import { CountingMachine, cannotCount, NEEDS } from "../support/counting-gpu.ts";
import { ownFit } from "../support/own-fit.ts";
import { projectorGguf } from "../support/projectors.ts";
import { SHAPES, sparseGguf, storeSparse } from "../support/sparse-models.ts";

const MIB = 1024 ** 2;
const GIB = 1024 * MIB;
/** The plan's allowance on each GPU for its driver, which the counting one lacks. */
const DRIVER_BYTES = 256 * MIB;
const [MAC, CARD, TWO_CARDS] = ["a 16 GB Mac", "a 24 GB card", "two 24 GB cards"];
const thorough = (name, ...rest) =>
  test.skipIf(!process.env.BERTH_TEST_HARDWARE)(`${name} (slow: run npm run test:hardware)`, ...rest);

const machines = new Map();
afterAll(() => Promise.all([...machines.values()].map(({ box }) => box.dispose())));

/** One daemon for each machine, with nothing loaded. */
async function on(name) {
  if (!machines.has(name)) {
    const box = new CountingMachine(name);
    machines.set(name, { box, daemon: await box.serve(), stored: new Set() });
  }
  const { box, daemon, stored } = machines.get(name);
  await daemon.post("/engines/unload", { all: true });
  box.take("Count0", 0);
  box.hide("Count0", 0);
  box.useRam(0);
  box.allocations();
  const store = async (model, gguf = undefined, layers = undefined) => {
    if (!stored.has(model)) await storeSparse(box.home, model, gguf, layers);
    stored.add(model);
  };
  const ask = (model, prompt = [300]) => daemon.post("/v1/completions", { model, prompt, max_tokens: 1 });
  const configure = async (model, settings = {}) => {
    await store(model);
    const response = await daemon.post("/engines/_configure?reset=true&preload=false", {
      model,
      ...settings,
    });
    expect(response.status).toBe(202);
  };
  return {
    ...{ box, daemon, store, ask, configure },
    async refusal(model, settings) {
      await configure(model, settings);
      return (await (await ask(model)).json()).error.message;
    },
    /** Loads a model, has it answer, and gives its entry in `ps`. */
    async run(model, settings = {}, prompt = undefined) {
      await configure(model, settings);
      const response = await ask(model, prompt);
      expect(response.ok || (await response.text())).toBe(true);
      return (await daemon.get("/engines/ps")).find(({ model_name }) => model_name === model);
    },
  };
}

const flags = (line) => ({ "raw-runtime-flags": line });
const layersOf = ({ placement }) => placement.devices.map(({ name, layers }) => `${name}:${layers}`);

/** Nothing was refused, and each GPU holds what the plan said. Copies between GPUs vary a little. */
function expectAllocatedAsPlanned(box, { placement }) {
  const allocations = box.allocations();
  expect(allocations.filter(({ granted }) => !granted)).toEqual([]);
  for (const { name, bytes } of placement.devices) {
    const { inUse } = allocations.findLast(({ gpu }) => gpu === name);
    expect(Math.abs(bytes - DRIVER_BYTES - inUse)).toBeLessThan(
      placement.devices.length > 1 ? 32 * MIB : MIB,
    );
  }
}

const ON_A_MAC = ["qwen3-8b", "gemma3-12b", "gpt-oss-20b"];
const ON_CARDS = [...ON_A_MAC, "qwen3-32b", "gemma3-27b", "qwen3-30b-a3b", "gpt-oss-120b", "qwen3.5-35b-a3b"];
const ALWAYS = [`gpt-oss-120b on ${CARD}`];

describe.skipIf(cannotCount)(`against llama.cpp's own fit (${NEEDS})`, () => {
  for (const machine of [MAC, CARD, TWO_CARDS]) {
    for (const model of machine === MAC ? ON_A_MAC : ON_CARDS) {
      const name = `${model} on ${machine}`;
      (ALWAYS.includes(name) ? test : thorough)(name, async () => {
        const { box, run } = await on(machine);
        const fit = ownFit(box, model);
        const running = await run(model);
        const { placement, context_size } = running;
        if (process.env.BERTH_TEST_HARDWARE) console.log(`${name}: ${placement.summary}; llama.cpp:`, fit);
        expectAllocatedAsPlanned(box, running);
        const onGpu = placement.devices.reduce((sum, { layers }) => sum + layers, 0);
        const allLayers = SHAPES[model].layers + 1;
        const layers = fit.layers < 0 ? allLayers : fit.layers;
        expect(onGpu).toBeGreaterThanOrEqual(layers);
        const expertsInRam = fit.splitsLayers && layers === allLayers;
        expect(placement.expert_layers_in_ram > 0).toBe(expertsInRam);
        const window = expertsInRam ? 32_768 : Math.min(fit.window || SHAPES[model].context, 65_536);
        expect(context_size).toBeGreaterThanOrEqual(window);
      });
    }
  }
});

describe.skipIf(cannotCount)(`free memory (${NEEDS})`, () => {
  test("what another program has taken since start-up is seen, and a failed allocation is tried smaller", async () => {
    const { box, daemon, run } = await on(CARD);
    await run("qwen3-8b");
    await on(CARD);
    box.take("Count0", 15_000);
    const crowded = await run("qwen3-8b");
    expectAllocatedAsPlanned(box, crowded);
    expect(crowded.context_size).toBeLessThan(30_000);

    await on(CARD);
    box.hide("Count0", 10_000);
    const retried = await run("qwen3-8b");
    expect(box.allocations().some(({ granted }) => !granted)).toBe(true);
    expect(retried.vram_bytes).toBeLessThan(13_700 * MIB + DRIVER_BYTES);
    expect(daemon.output.stderr).toMatch(/Loaded qwen3-8b .*tokens.*; 37 layers on Count0/);
    expect(await box.ok(["ps"])).toMatch(/qwen3-8b .* \d+ \(\d+ share \d+\) .* 37 layers on Count0/);
  });

  thorough(
    "a model's window does not depend on what was loaded before, and small ones stay beside it",
    async () => {
      const { box, daemon, store, run } = await on(CARD);
      const alone = await run("qwen3-30b-a3b");
      await run("gemma3-27b");
      expect((await run("qwen3-30b-a3b")).context_size).toBe(alone.context_size);
      await store("small", sparseGguf("qwen3-8b", { layers: 1, vocabulary: 2000, context: 2048 }));
      await run("small");
      expect(await daemon.get("/engines/ps")).toHaveLength(2);
      expect(box.allocations().every(({ granted }) => granted)).toBe(true);
    },
  );

  thorough("an integrated GPU is not added to a card", async () => {
    const { box, run } = await on("a 12 GB card beside an integrated GPU");
    const running = await run("gemma3-27b");
    expect(running.placement).toMatchObject({
      devices: [{ name: "Count1" }],
      cpu_layers: expect.any(Number),
    });
    expectAllocatedAsPlanned(box, running);
  });

  thorough("a prompt of 5,000 tokens is answered on a 16 GB Mac", async () => {
    await (await on(MAC)).run("qwen3-8b", {}, new Array(5000).fill(300));
  });

  thorough("a draft model is in the plan", async () => {
    const { box, store, run } = await on(CARD);
    await store("draft", sparseGguf("qwen3-8b", { layers: 8, width: 1024, feedForward: 3072 }));
    expectAllocatedAsPlanned(box, await run("qwen3-30b-a3b", { speculative: { draft_model: "draft" } }));
  });

  thorough("a projector is in the plan", async () => {
    const { box, store, run } = await on(MAC);
    const projector = readFileSync(projectorGguf("gemma3", 3840, { width: 512, side: 64 }));
    await store("seeing", sparseGguf("gemma3-12b"), [[`${DOCKER}mmproj`, projector]]);
    const blind = await run("gemma3-12b");
    const seeing = await run("seeing");
    expect(seeing.context_size).toBeLessThan(blind.context_size);
    expect(box.allocations().every(({ granted }) => granted)).toBe(true);
  });

  thorough("an embedding model is planned for its longest input", async () => {
    const { box, daemon, store } = await on(MAC);
    await store("embedder", sparseGguf("qwen3-8b", { settings: { pooling_type: 3 } }));
    const { context_size, placement } = await daemon.get("/engines/profile?model=embedder");
    const response = await daemon.post("/v1/embeddings", {
      model: "embedder",
      input: "x".repeat(context_size - 8),
    });
    expect([response.status, context_size >= 32_768]).toEqual([200, true]);
    expectAllocatedAsPlanned(box, { placement });
  });

  thorough("a hybrid model is planned although another has filled the GPU", async () => {
    const { store, run } = await on(CARD);
    await store("large-state", sparseGguf("qwen3.5-35b-a3b", { layers: 32, vocabulary: 2000 }));
    await run("qwen3-30b-a3b");
    // llama.cpp really allocates recurrent state while it measures: here, more than is left.
    expect((await run("large-state", { slots: 32 })).slots).toBe(32);
  });
});

describe.skipIf(cannotCount)(`memory that a GPU shares with other programs (${NEEDS})`, () => {
  test("a 16 GB Mac with 6 GiB in use takes no more than is left, until a request needs the promised window", async () => {
    const { box, daemon, store, run, ask } = await on(MAC);
    await store("qwen3-8b");
    const promised = async () => (await daemon.get("/v1/models/qwen3-8b")).max_model_len;
    const window = await promised();
    box.useRam(6);
    const small = await run("qwen3-8b");
    expect(small.ram_bytes).toBeLessThan(10 * GIB);
    expect([small.context_size < window, small.placement.cpu_layers, await promised()]).toEqual([
      true,
      0,
      window,
    ]);
    expectAllocatedAsPlanned(box, small);

    box.useRam(6 + small.ram_bytes / GIB);
    const answer = await (await ask("qwen3-8b", new Array(window - 8).fill(300))).json();
    expect(answer.usage?.prompt_tokens ?? answer).toBe(window - 8);
    const [grown] = await daemon.get("/engines/ps");
    expect([grown.context_size, grown.placement.warning]).toEqual([
      window,
      expect.stringContaining("may swap"),
    ]);
  });

  thorough("a 64 GB Mac plans Qwen3-8B in under 13 GiB", async () => {
    const running = await (await on("a 64 GB Mac")).run("qwen3-8b");
    expect(running).toMatchObject({ context_size: 40_960, placement: { shared_tokens: 40_960 } });
    expect(running.ram_bytes + running.vram_bytes).toBeLessThan(13 * GIB);
  });

  thorough(
    "a Strix Halo loads gpt-oss-120b into the memory that is set aside, and does not map it",
    async () => {
      const { box, run } = await on("a Strix Halo");
      const running = await run("gpt-oss-120b");
      expect(running).toMatchObject({ context_size: 65_536, placement: { cpu_layers: 0 } });
      expect([running.placement.expert_layers_in_ram, running.ram_bytes < 4 * GIB]).toEqual([
        undefined,
        true,
      ]);
      expectAllocatedAsPlanned(box, running);
      expect(readFileSync(`/proc/${running.pid}/maps`, "utf8")).not.toMatch(/\.gguf|\/blobs\//);
    },
  );

  thorough("a model that another program keeps off the card says so", async () => {
    const { box, run } = await on(CARD);
    box.take("Count0", 21_000);
    expect((await run("qwen3-8b")).placement.warning).toMatch(/on the CPU, and other programs leave only/);
  });
});

describe.skipIf(cannotCount)(`what a user sets (${NEEDS})`, () => {
  test("a refusal's advice works when followed", async () => {
    const { refusal, run } = await on(MAC);
    const message = await refusal("qwen3-8b", { "context-size": 40_960, slots: 4 });
    const size = Number(/needs .* with 4 × 40960 .*--context-size (\d+) --slots 1"/.exec(message)?.[1]);
    expect((await run("qwen3-8b", { "context-size": size, slots: 1 })).context_size).toBe(size);
  });

  thorough(
    "a model too large for a Mac's GPU keeps the rest on the CPU, with a larger memory_limit",
    async () => {
      const message = await (await on(MAC)).refusal("gemma3-27b");
      const limit = /memory_limit: (\d+MiB)/.exec(message)?.[1];
      // Berth never advises more than the real machine has.
      if (limit === undefined) return expect(message).toEndWith("Choose a smaller model or quantisation.");
      await using box = new CountingMachine(MAC, { BERTH_MEMORY_LIMIT: limit });
      await storeSparse(box.home, "gemma3-27b");
      const { engine } = JSON.parse(await box.ok(["inspect", "gemma3-27b"]));
      expect(engine.context_size).toBeGreaterThanOrEqual(4096);
      expect(engine.placement.cpu_layers).toBeGreaterThan(0);
    },
  );

  thorough("a context size and slots are kept, at the cost of layers", async () => {
    const { box, run } = await on(CARD);
    const running = await run("qwen3-8b", { "context-size": 40_960, slots: 4 });
    expect(running).toMatchObject({ context_size: 40_960, slots: 4 });
    expect([running.placement.shared_tokens, running.placement.cpu_layers > 0]).toEqual([undefined, true]);
    expectAllocatedAsPlanned(box, running);
  });

  for (const [line, layers, expertsInRam, always] of [
    ["--n-cpu-moe 5 --tensor-split 3,1", ["Count0:19", "Count1:6"], 5, true],
    ["--cpu-moe --device Count1", ["Count1:25"], 24],
    [String.raw`-ot 'blk\.1[0-2]\.ffn_.*_exps=CPU' --split-mode none`, ["Count0:25"], 3],
    ["--split-mode tensor", ["Count0:25", "Count1:25"]],
    ["--split-mode none --main-gpu 1 -ngl 20", ["Count1:20"]],
    ["--override-tensor exps=Count1 -ts 1,0", ["Count0:25", "Count1:0"]],
  ]) {
    (always ? test : thorough)(line, async () => {
      const { box, run } = await on(TWO_CARDS);
      const running = await run("gpt-oss-20b", flags(line));
      expect([layersOf(running), running.placement.expert_layers_in_ram]).toEqual([layers, expertsInRam]);
      expectAllocatedAsPlanned(box, running);
    });
  }

  for (const [line, message] of [
    ["--device ROCm0", 'no device "ROCm0" here. Choose from: Count0, Count1'],
    ["-ot exps", "takes PATTERN=BUFFER"],
    ["-ot (=CPU", "not a regular expression"],
    ["-ts 1,1,1", "each of the 2 GPUs"],
    ["-sm none -mg 2", "past the last GPU"],
    ["-sm row", "does not support split buffers"],
  ]) {
    test(`${line} is refused by name`, async () => {
      expect(await (await on(TWO_CARDS)).refusal("gpt-oss-20b", flags(line))).toContain(message);
    });
  }
});

test.skipIf(process.platform !== "linux")(
  "an installed llama-server that has a GPU gets the model, unless the built-in engine is told to use none",
  async () => {
    await using box = new Sandbox();
    const listing = "echo 'version: 1'; echo '  ROCm0: Radeon (24576 MiB, 24000 MiB free)'";
    const path = join(box.directory, "llama-server");
    writeFileSync(path, `#!/bin/sh\n${listing}\n`, { mode: 0o755 });
    await storeSparse(box.home, "big", sparseGguf("gpt-oss-20b", { vocabulary: 2000 }));
    const engineOf = async () => JSON.parse(await box.ok(["inspect", "big"])).engine;
    if (!cannotCount) {
      box.env.LLAMA_SERVER_PATH = path;
      expect(await engineOf()).toMatchObject({
        backend: "llama-server",
        reason: expect.stringContaining("has a GPU"),
      });
    }
    const backends = { "llama.cpp": { gpu: "off" }, "llama-server": { path } };
    writeFileSync(join(box.home, "config.yaml"), JSON.stringify({ backends }));
    expect((await engineOf()).backend).toBe("llama.cpp");
    await box.ok(["configure", "big", "--", "--cpu-moe", "--device", "ROCm0"]);
    expect(await engineOf()).toMatchObject({ backend: "llama-server", context_size: 65_536 });
  },
);
