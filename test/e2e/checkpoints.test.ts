// Checkpoints on the built-in engine. test/engines/checkpoints.test.ts compares every family with transformers.
import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { digestOf } from "../../spec/digest.ts";
import { Sandbox, until } from "../support/berth.ts";
import { tinyCheckpoint, tinyLora, withLoraMerged, writeFolder } from "../support/checkpoints.ts";
import { startFakeHub } from "../support/fake-hub.ts";
import { tinyGguf } from "../support/gguf-models.ts";
import { hubModel } from "../support/hub-models.ts";
import { hasRegistry, startRegistry } from "../support/registry.ts";
import { CAN_MOUNT, smallDisk } from "../support/small-disk.ts";

// With no PATH, no Python can be found, and so no other backend.
const berth = new Sandbox({ PATH: "" });
const folderOf = (name, files) => writeFolder(join(berth.directory, name), files);
const BASE = folderOf("base", tinyCheckpoint());
const LORA = folderOf("lora", tinyLora());
let daemon: Awaited<ReturnType<Sandbox["serve"]>>;
beforeAll(async () => {
  daemon = await berth.serve();
});
afterAll(() => berth.dispose());

const stored = (name) => daemon.get(`/models/${name}`);
const usedBytes = async () => (await daemon.get("/engines/df")).models_disk_usage;
const failure = async (args, options = {}) => {
  const { code, stderr } = await berth.run(args, options);
  expect(code).toBe(1);
  return stderr;
};

async function logprobs(model) {
  const body = { model, prompt: "hi there", max_tokens: 1, logprobs: 5, temperature: 0 };
  const { choices } = await (await daemon.post("/v1/completions", body)).json();
  return choices[0].logprobs.content[0].top_logprobs.map(({ logprob }) => logprob);
}
const distance = (a, b) => Math.max(...a.map((value, at) => Math.abs(value - b[at])));

describe("run", () => {
  test("a checkpoint from the hub is converted once, when it is first loaded, and the result goes with it", async () => {
    const files = tinyCheckpoint({ sharded: true, dtype: "BF16", width: 128 });
    await using hub = await startFakeHub({ "Acme/Tiny": files });
    const [name, before] = ["hf.co/Acme/Tiny", await usedBytes()];
    await berth.ok(["pull", name], { env: { HF_ENDPOINT: hub.url } });
    expect(await daemon.get(`/engines/profile?model=${name}`)).toMatchObject({
      backend: "llama.cpp",
      context_size: 256,
    });
    const conversions = () => daemon.output.stderr.match(/Converting hf.co\/acme\/tiny/g)?.length;
    expect(conversions()).toBeUndefined();
    const pulled = (await usedBytes()) - before;

    const ask = (path) => daemon.post(path, { model: name, prompt: "hi", max_tokens: 1 });
    const answers = await Promise.all([ask("/v1/completions"), ask("/engines/llama.cpp/v1/completions")]);
    expect(answers.map(({ status }) => status)).toEqual([200, 200]);
    await daemon.post("/engines/unload", { all: true });
    await berth.ok(["run", "--max-tokens", "1", name, "hi"]);
    expect(conversions()).toBe(1);
    expect((await usedBytes()) - before).toBeGreaterThan(1.8 * pulled);
    await berth.ok(["rm", name]);
    expect(await usedBytes()).toBe(before);
  });

  test("a real folder answers, and so does a file in it", async () => {
    const folder = await hubModel("HuggingFaceTB/SmolLM2-135M-Instruct");
    const question = ["--temperature", "0", "--max-tokens", "10", "What is the capital of France?"];
    expect(await berth.ok(["run", folder, ...question])).toContain("Paris");
    await berth.ok(["run", "-d", "base/model.safetensors"]);
    expect((await stored("local/base")).config.format).toBe("safetensors");
  });

  test("what cannot be converted stops before its weights, and names the backend for it; pull still works", async () => {
    const quantized = { quantization_config: { quant_method: "awq" } };
    await using hub = await startFakeHub({ "Acme/Awq": tinyCheckpoint({ width: 1024, config: quantized }) });
    const options = { env: { HF_ENDPOINT: hub.url } };
    const message = await failure(["run", "hf.co/Acme/Awq", "hi"], options);
    expect(message).toMatch(/already quantised, with awq.*berth backend install vllm.*It takes .* GB/);
    expect(hub.served.get("model.safetensors")).toBeLessThan(20e6);
    await berth.ok(["pull", "hf.co/Acme/Awq"], options);
  });

  test("a bare LoRA is told how to join its base", async () => {
    expect(await failure(["run", "lora", "hi"])).toContain("berth package --from hf.co/Acme/Base --adapter");
  });
});

describe("package", () => {
  test("--quantize gives the same model each time, from a folder or from the store", async () => {
    await berth.ok(["package", "--safetensors-dir", BASE, "--quantize", "q8_0", "one"]);
    await berth.ok(["package", "--safetensors-dir", BASE, "--quantize", "Q8_0", "two"]);
    const one = await stored("one");
    expect(one).toMatchObject({
      id: (await stored("two")).id,
      config: { format: "gguf", quantization: "Q8_0" },
    });

    await berth.ok(["package", "--safetensors-dir", BASE, "base"]);
    const created = await daemon.post("/api/create", {
      model: "three",
      from: "base",
      quantize: "q8_0",
      system: "Hi",
    });
    expect(await created.text()).toEndWith('{"status":"success"}\n');
    expect(await logprobs("three")).toEqual(await logprobs("one"));
    expect(distance(await logprobs("one"), await logprobs("base"))).toBeLessThan(0.05);
    expect(await failure(["package", "--from", "one", "--quantize", "Q4_0", "four"])).toContain(
      "already quantised (Q8_0)",
    );
  });

  test("--adapter answers as the merged weights do, and is listed", async () => {
    await berth.ok([
      "package",
      "--safetensors-dir",
      folderOf("merged", tinyCheckpoint({ valuesOf: withLoraMerged })),
      "merged",
    ]);
    await berth.ok(["package", "--safetensors-dir", BASE, "--quantize", "F16", "half"]);
    await berth.ok(["package", "--from", "half", "--adapter", LORA, "tuned"]);
    const merged = await logprobs("merged");
    expect(distance(await logprobs("tuned"), merged)).toBeLessThan(0.005);
    expect(distance(await logprobs("half"), merged)).toBeGreaterThan(0.03);
    expect(await berth.ok(["ls", "tuned"])).toContain("llama+adapter");
    expect(await berth.ok(["show", "tuned"])).toMatch(/^Adapter: +adapter.gguf \(.*KiB\)$/m);

    const adapters = {};
    for (const [path, body] of Object.entries(tinyLora())) {
      adapters[path] = digestOf(Buffer.from(body));
      await fetch(`${daemon.url}/api/blobs/${adapters[path]}`, { method: "POST", body });
    }
    await (await daemon.post("/api/create", { model: "uploaded", from: "half", adapters })).text();
    expect((await stored("uploaded")).extras).toEqual((await stored("tuned")).extras);
    const misfit = ["package", "--gguf", tinyGguf("hybrid"), "--adapter", tinyGguf("adapter"), "misfit"];
    expect(await failure(misfit)).toContain("it is for the architecture llama");
  });

  test.skipIf(!hasRegistry)(
    "a folder is a quantised model in a teammate's home in two commands (needs docker-registry)",
    async () => {
      await using registry = await startRegistry();
      await using teammate = new Sandbox({ PATH: "" });
      const name = `${registry.host}/team/tuned`;
      await berth.ok(["package", "--safetensors-dir", BASE, "--quantize", "Q4_K_M", "--push", name]);
      await teammate.ok(["pull", name]);
      expect(await teammate.ok(["ls"])).toMatch(/team\/tuned .* Q4_K_M/);
    },
  );

  test("a kill leaves no model, and prune takes what was half written", async () => {
    const source = folderOf("large", tinyCheckpoint({ width: 1024, layers: 1, dtype: "BF16" }));
    const partial = join(berth.home, "partial");
    const halfMade = () =>
      existsSync(partial) && readdirSync(partial, { recursive: true }).some((path) => path.endsWith(".gguf"));
    const { child, done } = berth.spawn([
      "package",
      "--safetensors-dir",
      source,
      "--quantize",
      "IQ4_XS",
      "killed",
    ]);
    await until(halfMade);
    child.kill("SIGKILL");
    await done;
    expect((await fetch(`${daemon.url}/models/killed`)).status).toBe(404);
    await berth.ok(["prune"]);
    expect(halfMade()).toBe(false);
  });

  test.skipIf(!CAN_MOUNT)("a full disk is named, and nothing is left on it (needs unshare)", async () => {
    await using box = new Sandbox();
    using disk = await smallDisk(join(box.home, "partial"), "100k");
    box.command = [...disk.enter, ...box.command];
    const { stderr } = await box.run(["package", "--safetensors-dir", BASE, "--quantize", "Q8_0", "m"]);
    expect(stderr).toContain("disk that holds Berth's home is too full");
    expect(disk.shell("find . -type f -size +1k")).toBe("");
  });
});
