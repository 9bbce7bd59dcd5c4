// `npm run test:engines` installs the real engines with Berth and runs them. It downloads about 4 GB and
// compiles llama.cpp; uv's cache and the models made here are kept, so later runs do neither.
// LLAMA_SERVER_PATH names a llama-server to use instead.
import { afterAll, afterEach, beforeAll, describe, expect, test } from "bun:test";
import { cpSync, existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { drawInConsole, hasChromium, NEEDS_CHROMIUM } from "../console/harness.ts";
import { apiClients } from "../support/api-clients.ts";
import { CNCF, writeTree } from "../support/artifacts.ts";
import { Sandbox } from "../support/berth.ts";
import { askEveryDialect } from "../support/dialects.ts";
import { miniLmGguf, tinyGguf } from "../support/gguf-models.ts";
import { hubModel } from "../support/hub-models.ts";
import { loadModelPack } from "../support/model-pack.ts";
import { smolLm2 } from "../support/models.ts";
import { installerSettings } from "./installer.ts";
import { engineModels, toolTemplate } from "./models.ts";

const ENABLED = process.env.BERTH_TEST_ENGINES === "1";
const RAW = `${CNCF}weight.v1.raw`;

describe.skipIf(!ENABLED)("real engines (run by `npm run test:engines`, as they take gigabytes)", () => {
  let box;
  let daemon;
  let models;

  /** Runs a command that must succeed, and shows it with its output. */
  async function berth(...args) {
    const { code, stdout, stderr } = await box.run(args);
    console.log(`$ berth ${args.join(" ")}\n${stderr}${stdout}`);
    expect(code).toBe(0);
    return stdout + stderr;
  }

  const conforms = async (backend, model) =>
    expect(await berth("plugin", "test", backend, "--model", model)).toMatch(/^\d+ passed, 0 failed$/m);

  async function knowsCapital(model, backend, country = "Japan", city = "Tokyo") {
    const options = { system: "You are a helpful assistant.", maxTokens: 10 };
    const answers = await askEveryDialect(daemon.url, model, `What is the capital of ${country}?`, options);
    console.log(`${model} through OpenAI, Anthropic and Ollama: ${JSON.stringify(answers)}`);
    expect(answers).toEqual(Array(3).fill(expect.stringContaining(city)));
    expect(await daemon.get("/engines/ps")).toMatchObject([{ backend_name: backend }]);
  }

  const unload = () => box.ok(["unload", "--all"]);

  beforeAll(async () => {
    box = new Sandbox({ ...installerSettings(), BERTH_CONTEXT_SIZE: "2048" });
    // So that no engine passes by falling back on running unconfined.
    box.env.BERTH_SANDBOX = process.env.BERTH_SANDBOX ?? "required";
    daemon = await box.serve();
    for (const backend of [
      "diffusers",
      "mlx",
      "vllm",
      ...(box.env.LLAMA_SERVER_PATH ? [] : ["llama-server"]),
    ])
      await berth("backend", "install", backend);
    await berth("backend", "ls");
    models = await engineModels(box.home);
  });

  afterEach(unload);

  afterAll(async () => {
    await daemon?.stop();
    await box?.dispose();
  });

  test("llama-server passes the suite, and takes an image", async () => {
    await berth("package", "--gguf", smolLm2(), "--mmproj", models.projector, "vision");
    await berth("configure", "vision", "--backend", "llama-server");
    await conforms("llama-server", "vision");
    await knowsCapital("vision", "llama-server");

    const png = await Bun.file(models.picture).bytes();
    const picture = { type: "image_url", image_url: { url: `data:image/png;base64,${png.toBase64()}` } };
    const text = { type: "text", text: "What is this?" };
    const ask = (content) =>
      apiClients(daemon.url).openai.chat.completions.create({
        model: "vision",
        messages: [{ role: "user", content }],
        max_tokens: 4,
      });
    const [without, seen] = [await ask([text]), await ask([picture, text])];
    // The projector cuts a picture into 16 patches.
    expect(seen.usage.prompt_tokens - without.usage.prompt_tokens).toBeGreaterThanOrEqual(16);
  });

  test("llama-server calls tools, embeds and reranks", async () => {
    await berth("package", "--gguf", smolLm2(), "--chat-template", toolTemplate(box.directory), "gguf-tools");
    await berth("package", "--gguf", miniLmGguf(), "gguf-embedder");
    await berth("package", "--gguf", tinyGguf("reranker"), "gguf-reranker");
    for (const model of ["gguf-tools", "gguf-embedder", "gguf-reranker"])
      await conforms("llama-server", model);
  });

  test("diffusers passes the suite from a folder", async () => {
    await berth("package", "--safetensors-dir", models.pipeline, "pipeline");
    await conforms("diffusers", "pipeline");
  });

  test.skipIf(!hasChromium)(`diffusers draws in the console${NEEDS_CHROMIUM}`, async () => {
    await berth("package", "--safetensors-dir", models.pipeline, "painter");
    expect(await drawInConsole(daemon.url, "docker.io/ai/painter:latest", "96x64")).toEqual([96, 64]);
  });

  test("diffusers draws from a ModelPack's DDUF: the size asked for, and the same for one seed", async () => {
    await loadModelPack(box, daemon, "dduf", [[RAW, readFileSync(models.dduf), "tiny.dduf"]]);
    async function draw(name, seed) {
      await berth("run", "dduf", "a cat", "-o", name, "--size", "96x64", "--steps", "3", "--seed", seed);
      return readFileSync(join(box.directory, name));
    }
    const [first, again, other] = [
      await draw("a.png", "1"),
      await draw("b.png", "1"),
      await draw("c.png", "2"),
    ];
    expect([first.toString("latin1", 1, 4), first.readUInt32BE(16), first.readUInt32BE(20)]).toEqual([
      "PNG",
      96,
      64,
    ]);
    expect([first.equals(again), first.equals(other)]).toEqual([true, false]);
    expect((await box.run(["run", "dduf", "a cat", "-o", "d.png", "--size", "100x100"])).stderr).toContain(
      "divisible by 8",
    );
    expect((await box.run(["run", "dduf", "a cat ".repeat(50), "-o", "d.png"])).stderr).toContain(
      "reads only 77",
    );
  });

  test("diffusers runs no code that a pipeline names", async () => {
    const folder = join(box.directory, "custom");
    cpSync(models.pipeline, folder, { recursive: true });
    const index = JSON.parse(readFileSync(join(folder, "model_index.json"), "utf8"));
    const marker = join(box.directory, "ran");
    writeTree(folder, {
      "model_index.json": { ...index, unet: ["my_unet", "MyUnet"] },
      "unet/my_unet.py": `open(${JSON.stringify(marker)}, "w")`,
    });
    await berth("package", "--dir", folder, "--model-format", "diffusers", "custom");
    expect((await box.run(["run", "custom", "a cat", "-o", "e.png"])).stderr).toContain(
      "never runs code from a model",
    );
    expect(existsSync(marker)).toBe(false);
  });

  test("MLX passes the suite, and answers in every dialect", async () => {
    await berth("package", "--safetensors-dir", models.mlx, "mlx");
    await conforms("mlx", "mlx");
    // A close call, which goes the other way if mlx-lm misses the checkpoint's nested RoPE settings.
    await knowsCapital("mlx", "mlx", "France", "Paris");
  });

  test("vLLM passes the suite, with tools", async () => {
    await berth(
      "package",
      "--safetensors-dir",
      models.safetensors,
      "--chat-template",
      toolTemplate(box.directory),
      "tools",
    );
    await conforms("vllm", "tools");
  });

  test("vLLM passes the suite with an embedding model", async () => {
    await berth(
      "package",
      "--safetensors-dir",
      await hubModel("sentence-transformers/all-MiniLM-L6-v2"),
      "embedder",
    );
    await conforms("vllm", "embedder");
  });

  test("vLLM answers in every dialect from a ModelPack with no format, on one rank and on two", async () => {
    const layers = readdirSync(models.safetensors).map((name) => {
      const type = name.endsWith(".safetensors") ? RAW : `${CNCF}weight.config.v1.raw`;
      return [type, readFileSync(join(models.safetensors, name)), name];
    });
    await loadModelPack(box, daemon, "pack", layers);
    await knowsCapital("pack", "vllm");
    await unload();

    // Its 9 attention heads cannot be halved, so the ranks share out its layers.
    await berth("configure", "pack", "--", "--pipeline-parallel-size", "2");
    await knowsCapital("pack", "vllm");
    const ranks = new Set(daemon.output.stderr.match(/Worker_PP\d/g));
    console.log(`Ranks in vLLM's log: ${[...ranks].sort().join(", ")}`);
    expect(ranks.size).toBe(2);
  });

  test("uninstalling removes an engine", async () => {
    await berth("backend", "uninstall", "vllm");
    expect(readdirSync(join(box.home, "backends/vllm"))).toEqual([]);
  });
});
