import { afterAll, beforeAll, expect, setDefaultTimeout, test } from "bun:test";
import { readFileSync } from "node:fs";
import { packageModel } from "../../core/packaging/index.ts";
import { openStore } from "../../core/store/index.ts";
import { apiClients, failure } from "../support/api-clients.ts";
import { Sandbox, until } from "../support/berth.ts";
import { sha256, startFakeRegistry } from "../support/fake-registry.ts";
import { tinyGguf } from "../support/gguf-models.ts";
import { puppetSandbox } from "../support/puppet.ts";

setDefaultTimeout(120_000);

const sandbox = new Sandbox();
const weights = readFileSync(tinyGguf("chat", { infill: true }));
const digest = sha256(weights);
let daemon;
let ollama;

const blob = async (method, id, body) =>
  (await fetch(`${daemon.url}/api/blobs/${id}`, { method, body })).status;
const names = async () => (await ollama.list()).models.map(({ name }) => name);

beforeAll(async () => {
  daemon = await sandbox.serve();
  ollama = apiClients(daemon.url).ollama;
  expect([await blob("HEAD", digest), await blob("POST", digest, weights)]).toEqual([404, 201]);
  await ollama.create({
    model: "tiny",
    files: { model: digest },
    license: "MIT",
    parameters: { top_k: 5, stop: ["a"] },
  });
});
afterAll(() => sandbox.dispose());

test("a blob is stored once, and only under its own digest", async () => {
  expect([await blob("HEAD", digest), await blob("POST", digest, weights)]).toEqual([200, 200]);
  const other = sha256("other");
  expect([
    await blob("POST", other, "wrong"),
    await blob("HEAD", other),
    await blob("HEAD", "sha256:zz"),
  ]).toEqual([400, 404, 400]);
});

test("show tells the truth about a model without loading it", async () => {
  const shown = await (await daemon.post("/api/show", { name: "tiny" })).json();
  expect(shown).toMatchObject({
    license: "MIT",
    template: expect.stringContaining(".Suffix"),
    parameters: expect.stringMatching(/^num_ctx +\d+\ntop_k +5\nstop +"a"$/),
    capabilities: expect.arrayContaining(["completion", "insert"]),
    details: { format: "gguf", family: "llama" },
    model_info: { "general.architecture": "llama", "llama.context_length": expect.any(Number) },
  });
  expect(shown.model_info["general.parameter_count"]).toBeGreaterThan(0);
  expect(await failure(ollama.show({ model: "missing" }))).toMatchObject({ status_code: 404 });
  expect((await ollama.ps()).models).toEqual([]);
});

test("a model created from another keeps its parameters, and its own apply to answers", async () => {
  await ollama.create({
    model: "brief",
    from: "tiny",
    system: "Say as little as you can.",
    parameters: { stop: [], num_predict: 2, num_ctx: 512 },
  });
  expect(await ollama.show({ model: "brief" })).toMatchObject({
    system: "Say as little as you can.",
    parameters: expect.stringMatching(/^num_ctx +512\nnum_predict +2\ntop_k +5$/),
  });
  const ask = { prompt: "Hi", keep_alive: 0, options: { temperature: 0 } };
  const brief = await ollama.generate({ ...ask, model: "brief" });
  const plain = await ollama.generate({ ...ask, model: "tiny", options: { num_predict: 1 } });
  expect(brief.eval_count).toBe(2);
  expect(brief.prompt_eval_count).toBeGreaterThan(plain.prompt_eval_count);
});

test.each([
  [{ from: "tiny", quantize: "q9" }, "Q4_K_M"],
  [{ from: "tiny", template: "{{ if .Prompt }}" }, "not valid Go"],
  [{ from: "tiny", template: "{% if %}" }, "not valid Jinja"],
  [{ from: "tiny", messages: [{ role: "user", content: "See", images: ["AAAA"] }] }, "images"],
  [{ from: "tiny", parameters: { temperature: "hot" } }, "temperature"],
  [{ files: { "model.gguf": sha256("absent") } }, "/api/blobs"],
  [{}, "from"],
])("create refuses %j and lists nothing", async (body, cause) => {
  const error = await failure(ollama.create({ model: "refused", stream: true, ...body }));
  expect(error).toMatchObject({ status_code: 400, message: expect.stringContaining(cause) });
  expect(await names()).not.toContain("refused:latest");
});

const promptTokens = async (model) => {
  const messages = [{ role: "user", content: "Hi" }];
  return (await ollama.chat({ model, messages, keep_alive: 0, options: { num_predict: 1 } }))
    .prompt_eval_count;
};

test("a Modelfile's Go template and messages make the prompt", async () => {
  const template = "{{ range .Messages }}{{ .Role }}: {{ .Content }}\n{{ end }}assistant:";
  const messages = [
    { role: "user", content: "Ping" },
    { role: "assistant", content: "Pong" },
  ];
  await ollama.create({ model: "saved", from: "tiny", template: "{% if true %}An older one{% endif %}" });
  await ollama.create({ model: "saved", from: "saved", template, messages });
  expect(await ollama.show({ model: "saved" })).toMatchObject({
    messages,
    template: expect.stringContaining(template),
    modelfile: expect.stringContaining('MESSAGE assistant """Pong"""'),
  });
  const prompt = "user: Ping\nassistant: Pong\nuser: Hi\nassistant:";
  const raw = await ollama.generate({ model: "saved", prompt, raw: true, options: { num_predict: 1 } });
  expect(await promptTokens("saved")).toBe(raw.prompt_eval_count);
});

test("a template whose calls Berth cannot read is accepted, and run and show say so", async () => {
  const calls =
    "{% for c in m.tool_calls %}CALL {{ c.function.name }} WITH {{ c.function.arguments }}{% endfor %}";
  await ollama.create({
    model: "odd",
    from: "tiny",
    template: `{% for m in messages %}{{ m.content }}${calls}{% endfor %}`,
  });
  const warning = "writes tool calls in a format that Berth does not know";
  expect(await sandbox.ok(["show", "odd"])).toContain(warning);
  expect((await sandbox.run(["run", "odd", "--max-tokens", "1", "Hi"])).stderr).toContain(warning);
});

test("system text about the session becomes a user's turn only for a caller that asks", async () => {
  // It lists the tools by name, takes one system message, and writes 500 tokens for each turn of the user.
  const template = `{% for m in messages %}{{ raise_exception('No') if m.role == 'system' and not loop.first }}
    {{- '7' * 500 if m.role == 'user' }}{{ m.content }}{% endfor %}{{ tools | map(attribute='function.name') | join }}<tool_call>`;
  await ollama.create({ model: "strict", from: "tiny", template });
  const body = JSON.stringify({
    model: "strict",
    system: "Be brief.\n\nSave exports under /tmp/exports.",
    messages: [{ role: "user", content: "Hi" }],
    tools: [{ name: "save", description: "Saves it. ".repeat(500), input_schema: { type: "object" } }],
  });
  const count = (headers) =>
    fetch(`${daemon.url}/v1/messages/count_tokens`, { method: "POST", body, headers });
  const turns = async (headers) => Math.floor((await (await count(headers)).json()).input_tokens / 500);
  expect([await turns({}), await turns({ "x-berth-move-session": "true" })]).toEqual([1, 2]);
  expect((await count({ "x-berth-move-session": "maybe" })).status).toBe(400);
});

test("a model from Ollama's library goes by its bare name, and has its Go template or a warning", async () => {
  const bare = tinyGguf("chat", { metadata: { "tokenizer.chat_template": "" } });
  const files = [{ path: "model.gguf", localPath: bare }];
  const store = await openStore(sandbox.home);
  await packageModel(store, { tag: "ollama.com/plain", files });
  const template = { path: "ollama/template", text: "{{ .Prompt }}" };
  await packageModel(store, { tag: "ollama.com/own:1b", files: [...files, template] });

  expect(await sandbox.ok(["show", "plain"])).toContain("ChatML stands in");
  expect((await sandbox.run(["run", "plain", "--max-tokens", "1", "Hi"])).stderr).toContain(
    "ChatML stands in",
  );
  expect(await sandbox.ok(["show", "own:1b"])).not.toContain("ChatML");
  const raw = await ollama.generate({
    model: "own:1b",
    prompt: "Hi",
    raw: true,
    options: { num_predict: 1 },
  });
  expect(await promptTokens("own:1b")).toBe(raw.prompt_eval_count);

  await ollama.copy({ source: "tiny", destination: "plain" });
  expect((await ollama.show({ model: "plain" })).license).toBe("MIT");
  await ollama.delete({ model: "plain" });
  await ollama.delete({ model: "plain" });
  await sandbox.ok(["rm", "own:1b"]);
  expect((await names()).filter((name) => name.startsWith("ollama.com"))).toEqual([]);
  expect((await failure(ollama.show({ model: "plain" }))).message).toContain("not found");
});

test("an input that is cut for embedding is reported to the client and in the request log", async () => {
  const embed = (more) =>
    daemon.post("/api/embed", { model: "tiny", input: ["a", "long ".repeat(40)], keep_alive: 0, ...more });
  const whole = await embed({});
  const cut = await embed({ options: { num_ctx: 8 } });
  expect([whole, cut].map(({ headers }) => headers.get("x-berth-truncated-inputs"))).toEqual([null, "1"]);
  expect((await cut.json()).prompt_eval_count).toBeLessThan(16);
  await until(async () => (await daemon.get("/engines/activity")).at(-1).truncatedInputs === 1);
  const refused = await embed({ options: { num_ctx: 8 }, truncate: false });
  expect([refused.status, (await refused.json()).error]).toEqual([
    400,
    expect.stringContaining("exceeds the context length"),
  ]);
});

test("create refuses a parameter that the backend lacks, and the name keeps its model", async () => {
  await using box = await puppetSandbox();
  const client = apiClients((await box.serve()).url).ollama;
  const before = await client.list();
  const error = await failure(client.create({ model: "a", from: "a", parameters: { top_k: 5 } }));
  expect(error).toMatchObject({
    status_code: 400,
    message: expect.stringContaining("a on puppet does not support top_k"),
  });
  expect(await client.list()).toEqual(before);
  expect(await client.create({ model: "a", from: "a", parameters: { top_p: 0.5 } })).toEqual({
    status: "success",
  });
});

test("an empty prompt pins a model, ps shows it, and keep_alive 0 unloads it", async () => {
  await ollama.generate({ model: "tiny", keep_alive: -1 });
  const running = (await ollama.ps()).models.find(({ name }) => name === "tiny:latest");
  expect(running.size).toBeGreaterThan(0);
  expect(new Date(running.expires_at).getFullYear()).toBeGreaterThan(2200);
  await ollama.generate({ model: "tiny", keep_alive: 0 });
  await until(async () => (await ollama.ps()).models.every(({ name }) => name !== "tiny:latest"));
});

test("copy, push, delete and pull bring the same model back", async () => {
  await using registry = await startFakeRegistry();
  const model = `${registry.host}/acme/tiny:v1`;
  await ollama.create({ model: "traveller", from: "tiny", system: "Pack light." });
  await ollama.copy({ source: "traveller", destination: model });
  const listed = async () => (await ollama.list()).models.find(({ name }) => name === model)?.digest;
  const id = await listed();
  expect(await ollama.push({ model })).toEqual({ status: "success" });
  for (const name of [model, "traveller"]) await ollama.delete({ model: name });
  expect(await listed()).toBeUndefined();

  const steps = await Array.fromAsync(await ollama.pull({ model, stream: true }));
  expect([steps[0], steps.at(-1)]).toEqual([{ status: "pulling manifest" }, { status: "success" }]);
  expect(steps).toContainEqual(
    expect.objectContaining({ digest: sha256("Pack light."), total: 11, completed: 11 }),
  );
  expect([id, await listed()]).toEqual([expect.stringMatching(/^[0-9a-f]{64}$/), id]);

  await ollama.delete({ model });
  await ollama.create({ model: "returned", from: model });
  expect([await listed(), (await ollama.show({ model: "returned" })).system]).toEqual([id, "Pack light."]);

  const missing = { model: `${registry.host}/acme/missing`, stream: true };
  expect(await failure(ollama.pull(missing))).toMatchObject({ status_code: 404 });
  expect(await failure(ollama.delete(missing))).toMatchObject({ status_code: 404 });
});
