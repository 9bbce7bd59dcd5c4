import { expect, test } from "bun:test";
import { builtinBackends } from "../../../bin/builtins.ts";
import { ggufReaders } from "../../../core/packaging/obstacles.ts";
import { installedPackages } from "../../../plugins/llama-cpp/native-packages.ts";
import { readGgufHeader } from "../../../spec/gguf/header.ts";
import { obstacleIn } from "../../../spec/gguf/obstacles.ts";
import { buildTar, bytesOf, OLLAMA, readerOf } from "../../support/artifacts.ts";
import { startFakeHub } from "../../support/fake-hub.ts";
import { startFakeRegistry } from "../../support/fake-registry.ts";
import { buildGguf } from "../../support/gguf-writer.ts";
import { failureOf, transferHome } from "../../support/transfer.ts";

/** `tensors` maps names to their rows. Keys are those of the architecture, but for the tokenizer's. */
function modelOf(architecture, keys = {}, tensors = {}) {
  const own = Object.entries(keys).map(([key, value]) => [
    /^tokenizer/.test(key) ? key : `${architecture}.${key}`,
    value,
  ]);
  return buildGguf({
    metadata: { "general.architecture": architecture, ...Object.fromEntries(own) },
    tensors: Object.entries({ "token_embd.weight": 2, ...tensors }).map(([name, rows]) => ({
      name,
      shape: [1, rows],
      data: new Float32Array(rows),
    })),
  });
}
const judge = async (bytes) =>
  obstacleIn(await readGgufHeader(readerOf(bytes)), "ollama.com/some:tag", await ggufReaders(backends));
const rosterOf = (installed) => ({
  list: async () => ({
    usable: builtinBackends(installedPackages()),
  }),
  status: async () => ({ installed }),
});
const backends = rosterOf(false);
const EPSILON = { "attention.layer_norm_rms_epsilon": 0.5 };
const VISION = { "v.blk.0.attn_k.weight": 1 };

test.each([
  ["gemma3", [EPSILON, VISION], [EPSILON]],
  [
    "gemma3",
    [{ ...EPSILON, "tokenizer.ggml.tokens": ["a", "b", "c"] }],
    [{ ...EPSILON, "tokenizer.ggml.tokens": ["a", "b"] }],
  ],
  ["gemma3n", [{}, { "per_layer_token_embd.weight": 1 }], [{}, { "per_layer_token_embd.weight": 2 }]],
  ["gemma4", [{ "tokenizer.ggml.model": "llama" }], [{ "tokenizer.ggml.model": "gemma4" }]],
  [
    "bert",
    [{ "tokenizer.ggml.precompiled_charsmap": ["A", "B"] }],
    [{ "tokenizer.ggml.precompiled_charsmap": [1, 2] }],
  ],
  ["lfm2", [{}, { "output_norm.weight": 1 }], [{}, { "token_embd_norm.weight": 1 }]],
  ["qwen3next", [{}, { "blk.0.ssm_dt": 1 }], [{}, { "blk.0.ssm_dt.bias": 1 }]],
  ["qwen35", [{}, { "mtp.fc.weight": 1 }], [{}, { "blk.32.nextn.eh_proj.weight": 1 }]],
  ["qwen3vl", [], [{ "rope.dimension_sections": [24, 20, 20, 0] }]],
  ["mistral3", [{}, VISION], []],
  ["llama4", [{}, VISION], []],
])("Ollama's %s is told from llama.cpp's", async (architecture, ollama, usual) => {
  expect((await judge(modelOf(architecture, ...ollama))).message).toContain("Ollama's own flavour");
  expect(await judge(modelOf(architecture, ...usual))).toBeUndefined();
});

test("the source that is named has the model's size", async () => {
  const header = await readGgufHeader(readerOf(modelOf("gptoss")));
  const named = async (parameters) =>
    (await obstacleIn({ ...header, tensors: [{ name: "w", shape: [parameters] }] }, "ollama.com/gpt-oss"))
      .message;
  expect(await named(20.9e9)).toContain("hf.co/ggml-org/gpt-oss-20b-GGUF");
  expect(await named(116.8e9)).toContain("hf.co/ggml-org/gpt-oss-120b-GGUF");
});

test("a model with a 15 MB header is refused for under 20 MB, and a pull of it warns and fetches each byte once", async () => {
  await using registry = await startFakeRegistry();
  using berth = await transferHome({ env: { BERTH_OLLAMA_REGISTRY: registry.url } });
  const tokens = Array(15_000).fill("t".repeat(992));
  const weights = modelOf(
    "gemma3",
    { ...EPSILON, "tokenizer.ggml.merges": tokens },
    { "v.patch_embd.weight": 3_000_000 },
  );
  registry.addManifest("library/gemma3:4b", {
    config: registry.describe(
      "application/vnd.docker.container.image.v1+json",
      bytesOf({ model_format: "gguf" }),
    ),
    layers: [registry.describe(`${OLLAMA}model`, weights)],
  });
  const { message } = await failureOf(berth.pull("ollama.com/gemma3:4b", { runnableOnly: true, backends }));
  expect(message).toMatch(/^ollama.com\/gemma3:4b is in Ollama's own .* hf.co\/ggml-org\/gemma-3-/);
  const refusedFor = registry.served(weights);
  expect(refusedFor).toBeLessThan(20e6);
  expect(await berth.store.usedBytes()).toBe(0);

  const { events } = await berth.pull("ollama.com/gemma3:4b", { backends });
  const warnedAt = events.findIndex(({ message }) => message?.includes("Ollama's own"));
  expect(warnedAt).toBeGreaterThan(0);
  expect(Math.max(...events.slice(0, warnedAt).map(({ current }) => current))).toBeLessThan(20e6);
  expect(registry.served(weights) - refusedFor).toBe(weights.length);
});

test("an unknown architecture is refused from any source, unless another backend may know it", async () => {
  const weights = modelOf("flux");
  await using hub = await startFakeHub({ "a/m": { "m.gguf": weights } });
  await using registry = await startFakeRegistry();
  using berth = await transferHome({ env: { HF_ENDPOINT: hub.url } });
  registry.addManifest("kit:latest", {
    config: registry.describe("application/vnd.kitops.modelkit.config.v1+json", bytesOf({})),
    layers: [
      registry.describe(
        "application/vnd.kitops.modelkit.model.v1.tar",
        buildTar([{ name: "m.gguf", data: weights }]),
      ),
    ],
  });
  const runWith = (installed, name) =>
    berth.pull(name, { runnableOnly: true, backends: rosterOf(installed) });
  for (const name of ["hf.co/a/m", `${registry.host}/kit`]) {
    expect((await failureOf(runWith(false, name))).message).toContain('the architecture "flux"');
  }
  expect((await runWith(true, "hf.co/a/m")).warnings[0]).toContain("will go to llama-server");
});

test("a bare name that Docker Hub lacks points at Ollama's library", async () => {
  await using registry = await startFakeRegistry();
  using berth = await transferHome({ env: { BERTH_DOCKER_HUB_REGISTRY: registry.url } });
  expect((await failureOf(berth.pull("qwen3:8b"))).message).toMatch(/not found.* ollama\.com\/qwen3:8b\.$/);
  expect((await failureOf(berth.pull("acme/qwen3"))).message).not.toContain("ollama");
});

test.each([
  [{ closeAfter: 100_000 }],
  [{ ignoreRange: true }],
  [{ shiftRange: 7 }],
  [{ corruptAt: 300_000 }],
])("reading the header first does no harm with a server that has %j", async (fault) => {
  await using registry = await startFakeRegistry();
  using berth = await transferHome();
  const weights = modelOf(
    "llama",
    { "tokenizer.ggml.tokens": Array(800).fill("t".repeat(992)) },
    { w: 200_000 },
  );
  const id = registry.addModel("m:latest", [weights]);
  registry.fault = ({ kind, nth }) => (kind === "blobs" && nth <= 2 ? fault : undefined);
  expect((await berth.pull(`${registry.host}/m`, { backends, runnableOnly: true })).model.id).toBe(id);
});
