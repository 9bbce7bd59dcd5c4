// A stand-in takes the place of vLLM, and of the GPUs and the Mac that these tests cannot count on.
import { expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { diffusers } from "../../../plugins/diffusers/index.ts";
import { mlx } from "../../../plugins/mlx/index.ts";
import { metalWorkingSet } from "../../../plugins/shared/accelerator.ts";
import { LOCKED_CUDA } from "../../../plugins/shared/python.ts";
import cudaLock from "../../../plugins/vllm/cuda.lock.txt" with { type: "text" };
import { vllm } from "../../../plugins/vllm/index.ts";
import { vllmMetal } from "../../../plugins/vllm-metal/index.ts";
import { say, Workshop } from "../../support/stand-in.ts";

const GIB = 1024 ** 3;
const QWEN =
  "{{ tools }}<tool_call>{% if add_generation_prompt and not enable_thinking %}<think></think>{% endif %}";

async function withVllm(
  workshop,
  { version = "0.32.0+cpu", options = {}, config = {}, files = {}, requests = [] } = {},
) {
  const python = workshop.python("python", "vllm", version);
  return workshop.launch(
    vllm,
    { python, ...options },
    { model: await workshop.checkpoint(config, files) },
    requests,
  );
}

function addGpu(workshop, { count = 1, driver = "580.65.06", capability = "8.9" } = {}) {
  const row = (index) =>
    `NVIDIA L4, 24576, 24000, 00000000:0${index}:00.0, GPU-${index}, ${driver}, ${capability}`;
  workshop.script(
    "bin/nvidia-smi",
    `echo '${Array.from({ length: count }, (_, index) => row(index)).join("\n")}'`,
  );
  workshop.setEnv({ PATH: `${workshop.directory}/bin:${process.env.PATH}`, CUDA_VISIBLE_DEVICES: undefined });
}

test("vLLM listens on a socket, stays on loopback, and gets the parsers that fit", async () => {
  using workshop = new Workshop();
  const options = { dtype: "bfloat16", prefixCaching: false };
  const { line, env, engine } = await withVllm(workshop, { options, files: { "template.jinja": QWEN } });
  expect(line).toMatch(/ serve \S+model-1 --uds \S+ .*--max-model-len 2048 --max-num-seqs 2 /);
  expect(line).toContain(
    "template.jinja --enable-auto-tool-choice --tool-call-parser hermes --reasoning-parser qwen3",
  );
  expect(line).toContain("--dtype bfloat16 --no-enable-prefix-caching");
  expect(line).not.toContain("trust-remote-code");
  expect(env).toMatchObject({ VLLM_HOST_IP: "127.0.0.1", VLLM_NO_USAGE_STATS: "1", HF_HUB_OFFLINE: "1" });
  expect(engine.settings).toContain("tools");
});

test("a model that cannot be shown tools does not claim them, and an encoder is pooled", async () => {
  using workshop = new Workshop();
  expect((await withVllm(workshop)).engine.settings).not.toContain("tools");
  const { line, engine } = await withVllm(workshop, { config: { architectures: ["BertModel"] } });
  expect(line).toContain("--runner pooling");
  expect([typeof engine.embed, typeof engine.generate]).toEqual(["function", "undefined"]);
});

test("each cache scope has its own salt, and an uncached prompt a new one", async () => {
  using workshop = new Workshop();
  const wishes = [
    { cacheScope: "a" },
    { cacheScope: "a" },
    { cacheScope: "b" },
    { cachePrompt: false },
    { cachePrompt: false },
  ];
  const { bodies } = await withVllm(workshop, { requests: wishes.map((wish) => say("hi", wish)) });
  const salts = bodies.map((body) => body.cache_salt);
  expect(salts.map((salt) => salts.indexOf(salt))).toEqual([0, 0, 2, 3, 4]);
});

test("on a GPU it takes what the context needs, unless told to take a share", async () => {
  using workshop = new Workshop();
  addGpu(workshop);
  const config = { num_hidden_layers: 300 };
  const { line, env } = await withVllm(workshop, { version: "0.32.0", config });
  expect(env.VLLM_USE_FLASHINFER_SAMPLER).toBe("0");
  expect(line).toContain(
    `--kv-cache-memory-bytes ${230_400 * (2 * 2048 + 1024)} --gpu-memory-utilization 0.08`,
  );
  expect(line).not.toContain("--enforce-eager");

  const options = { python: `${workshop.directory}/python`, gpuMemoryUtilization: 0.5 };
  const context = workshop.context(vllm, options, { model: await workshop.checkpoint() });
  expect((await vllm.probe(context)).accelerator).toMatchObject({ name: "NVIDIA L4", totalBytes: 24 * GIB });
  expect((await planOn(workshop, vllm, QWEN3_8B, 4, options)).devices).toMatchObject([{ bytes: 12 * GIB }]);
});

const QWEN3_8B = { num_hidden_layers: 36, num_key_value_heads: 8, head_dim: 128 };
const GEMMA3_12B = {
  model_type: "gemma3",
  text_config: { num_hidden_layers: 48, num_key_value_heads: 8, sliding_window: 1024 },
};

/** The plan for weights of a given size, on the GPUs that the backend finds. */
async function planOn(workshop, backend, config, gibibytes, options = {}, more = {}) {
  const model = await workshop.checkpoint(config);
  model.files.find(({ role }) => role === "weights").size = gibibytes * GIB;
  const python = workshop.python("python", "vllm", "0.32.0");
  const sizes = { contextSize: undefined, slots: undefined, contextGoal: 65_536, minContextSize: 0 };
  const context = workshop.context(backend, { python, ...options }, { model, ...sizes, ramBytes: 54 * GIB });
  return backend.plan({ ...context, devices: (await backend.probe(context)).devices, ...more });
}

test("slots share one long window, on as many GPUs as there are ranks", async () => {
  using workshop = new Workshop();
  addGpu(workshop, { count: 2 });
  // 144 KiB a token in the 5.2 GiB that one card has left.
  const one = await planOn(workshop, vllm, QWEN3_8B, 15.3);
  expect(one).toMatchObject({
    contextSize: 36_608,
    slots: 4,
    sharedTokens: 36_608,
    devices: [{ id: "0000:00:00.0" }],
  });
  const two = await planOn(workshop, vllm, QWEN3_8B, 15.3, { tensorParallelSize: 2 });
  expect([two.contextSize, two.devices.length, two.sharedTokens > 65_536]).toEqual([65_536, 2, true]);
  await expect(planOn(workshop, vllm, QWEN3_8B, 15.3, { tensorParallelSize: 4 })).rejects.toThrow(
    "there are 2",
  );

  workshop.setEnv({ CUDA_VISIBLE_DEVICES: "GPU-1" });
  expect((await planOn(workshop, vllm, QWEN3_8B, 15.3)).devices).toMatchObject([{ id: "0000:01:00.0" }]);
  const plan = { sharedTokens: 4096 };
  const models = { model: await workshop.checkpoint(QWEN3_8B), plan, slots: 4 };
  const { line } = await workshop.launch(vllm, { python: `${workshop.directory}/python` }, models);
  expect(line).toContain(`--kv-cache-memory-bytes ${144 * 1024 * (4096 + 1024)} `);
});

test("sliding layers are charged for their window only", async () => {
  using workshop = new Workshop();
  addGpu(workshop);
  // In full, 384 KiB a token would leave a window of 32,000.
  expect((await planOn(workshop, vllm, GEMMA3_12B, 8)).contextSize).toBe(65_536);
  const devices = [{ id: "m", name: "M", totalBytes: 16 * GIB, freeBytes: 16 * GIB, unified: true }];
  expect(await planOn(workshop, mlx, GEMMA3_12B, 8, {}, { devices })).toMatchObject({
    contextSize: 65_536,
    slots: 1,
  });
});

test.each([
  [{ driver: "550.54.15" }, /needs NVIDIA driver 580 or later, and this machine has 550\.54\.15/],
  [{ capability: "7.0" }, /compute capability 7\.5 or more, and NVIDIA L4 has 7/],
])("the CUDA build is not installed for %j", async (gpu, message) => {
  using workshop = new Workshop();
  addGpu(workshop, gpu);
  await expect(Array.fromAsync(vllm.install(workshop.context(vllm)))).rejects.toThrow(message);
  expect(cudaLock).toMatch(new RegExp(`^nvidia-cuda-runtime==${LOCKED_CUDA}\\.`, "m"));
});

test.each([
  ["exit 127", "a C compiler"],
  ['[ "$1" = --version ]', "Python.h"],
])(
  "with a compiler that does `%s`, the install stops before its download, for lack of %s",
  async (body, lacking) => {
    using workshop = new Workshop();
    addGpu(workshop);
    const python = workshop.script("python", "echo /usr/include/python3.12");
    workshop.script(
      "bin/uv",
      `for last; do :; done
    case $1 in venv) mkdir -p "$last/bin" && cp '${python}' "$last/bin/python" ;; pip) exit 1 ;; esac`,
    );
    workshop.setEnv({ CC: workshop.script("cc", body) });
    await expect(Array.fromAsync(vllm.install(workshop.context(vllm)))).rejects.toThrow(
      new RegExp(`lacks ${lacking}.*python3.12-dev`),
    );
  },
);

test.each([
  ["13.0", { driver: "580.65.06" }, "cuda", undefined],
  ["12.8", { driver: "550.54.15" }, "cuda", undefined],
  ["13.0", { driver: "550.54.15" }, "cpu", /on the CPU.*driver 580 or later/],
  ["13.0", { capability: "6.1" }, "cpu", /on the CPU.*compute capability 7\.5/],
  ["None", {}, "cpu", /on the CPU.*without CUDA/],
])(
  "diffusers with torch for CUDA %s on %j is planned for, and runs on, %s",
  async (cuda, gpu, device, warning) => {
    using workshop = new Workshop();
    addGpu(workshop, gpu);
    const real = workshop.python("real", "diffusers", "0.42.1");
    const asked = `case $2 in *version.py*) echo ${cuda}; exit ;; esac`;
    writeFileSync(real, readFileSync(real, "utf8").replace("\n", `\n${asked}\n`));
    const model = await workshop.model(
      { "model_index.json": {}, "unet/a.safetensors": "x".repeat(100) },
      "diffusers",
    );
    const context = workshop.context(diffusers, { python: real }, { model, platform: "linux-x64" });
    const { accelerator, gpuWarning } = await diffusers.probe(context);
    expect([accelerator?.name, gpuWarning]).toEqual(
      warning ? [undefined, expect.stringMatching(warning)] : ["NVIDIA L4", undefined],
    );
    expect((await diffusers.estimate(context)).fixedBytes - 2 * GIB).toBe(warning ? 200 : 100);
    await (await diffusers.load(context)).close();
    expect(workshop.seen().line).toEndWith(`--device ${device}`);
  },
);

test.each([
  [16, 0, 10_922],
  [32, 0, 21_845],
  [64, 0, 49_152],
  [64, 57_344, 57_344],
])("a %d GB Mac whose wired limit is %d gives its GPU %d MiB", (gib, limit, mib) => {
  expect(Math.floor(metalWorkingSet(gib * GIB, limit) / 1024 ** 2)).toBe(mib);
});

test("vllm-metal asks for git first, and its lack of memory has the code that brings a smaller plan", async () => {
  using workshop = new Workshop();
  const python = workshop.python("python", "vllm-metal", "0.31.0");
  const failure = "echo 'ValueError: Paged attention: not enough Metal memory for KV cache.' >&2; exit 1";
  writeFileSync(python, readFileSync(python, "utf8").replace(workshop.serve, failure));
  const context = workshop.context(vllmMetal, { python }, { model: await workshop.checkpoint() });
  await expect(vllmMetal.load(context)).rejects.toMatchObject({ code: "insufficient_memory" });
  workshop.setEnv({ PATH: workshop.directory });
  await expect(Array.fromAsync(vllmMetal.install(context))).rejects.toThrow("no git here");
});

test("the config file spreads a model with several ranks over nodes, or over Ray", async () => {
  using workshop = new Workshop();
  const cluster = { masterAddress: "127.0.0.2", networkInterface: "lo", tensorParallelSize: 2 };
  const nodes = await withVllm(workshop, { options: { ...cluster, nodes: 2 } });
  expect(nodes.line).toEndWith("--nnodes 2 --node-rank 0 --master-addr 127.0.0.2");
  expect(nodes.env).toMatchObject({ VLLM_HOST_IP: "127.0.0.2", NCCL_SOCKET_IFNAME: "lo" });

  const ray = await withVllm(workshop, { options: { ...cluster, rayAddress: "127.0.0.2:6379" } });
  expect(ray.line).toEndWith("--distributed-executor-backend ray");
  expect(ray.env).toMatchObject({ RAY_ADDRESS: "127.0.0.2:6379", RAY_USAGE_STATS_ENABLED: "0" });

  const small = await withVllm(workshop, { options: { ...cluster, nodes: 2, tensorParallelSize: 1 } });
  expect(small.line).not.toContain("--nnodes");
  await expect(withVllm(workshop, { options: { ...cluster, nodes: 3 } })).rejects.toThrow(
    "2 ranks cannot be shared",
  );
});

test("VLLM_SERVER_PATH names the program; a wrong one is reported, not passed over", async () => {
  using workshop = new Workshop();
  workshop.python("env/bin/python3", "vllm", "0.19.0+cpu");
  workshop.setEnv({ VLLM_SERVER_PATH: workshop.script("env/bin/vllm", "") });
  expect(await vllm.probe(workshop.context(vllm))).toMatchObject({ installed: true, version: "0.19.0+cpu" });

  workshop.setEnv({ VLLM_SERVER_PATH: "/no/vllm", PATH: `${workshop.directory}/env/bin` });
  const detail = expect.stringMatching(/\/no\/vllm.*VLLM_SERVER_PATH/);
  expect(await vllm.probe(workshop.context(vllm))).toEqual({ installed: false, detail });

  workshop.setEnv({ VLLM_SERVER_PATH: undefined });
  expect((await vllm.probe(workshop.context(vllm))).detail).toBe(
    `found in ${workshop.directory}/env/bin/python3`,
  );
});

test("vllm-metal installs its two wheels by digest into an arm64 Python 3.12, and then serves", async () => {
  using workshop = new Workshop();
  const python = workshop.python("python", "vllm-metal", "0.31.0");
  const log = `${workshop.directory}/uv.log`;
  workshop.script(
    "bin/uv",
    `echo "$@" >> '${log}'
    for last; do :; done
    case $1 in
      venv) mkdir -p "$last/bin" && cp '${python}' "$last/bin/python" ;;
      pip) cat "$last" >> '${log}' ;;
    esac`,
  );
  workshop.setEnv({ PATH: `${workshop.directory}/bin:${process.env.PATH}` });
  expect(await Array.fromAsync(vllmMetal.install(workshop.context(vllmMetal)))).toContain(
    "Importing vllm, vllm_metal, mlx.core",
  );
  const steps = readFileSync(log, "utf8");
  expect(steps).toContain("--python cpython-3.12-macos-aarch64-none");
  expect(
    steps.match(/^vllm(-metal)? @ https:\S+cp312-macosx_\d+_0_arm64\.whl --hash=sha256:\w{64}$/gm),
  ).toHaveLength(2);

  const models = {
    model: await workshop.checkpoint({}, { "template.jinja": QWEN }),
    draft: { model: await workshop.checkpoint() },
  };
  const { line, env, bodies } = await workshop.launch(vllmMetal, {}, models, [say("hi")]);
  expect(line).toMatch(
    /--tool-call-parser hermes .*--speculative-config \S+ --gpu-memory-utilization 0\.\d\d --no-async-scheduling$/,
  );
  expect(env.GLOO_SOCKET_IFNAME).toBe("lo0");
  expect(bodies).toHaveLength(1);
});
