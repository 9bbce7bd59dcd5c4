// Clients of OpenAI's WebSocket and compaction, and of servers that run one model, on real weights.
import { afterAll, beforeAll, expect, test } from "bun:test";
import { Sandbox, until } from "../support/berth.ts";
import { miniLmGguf, tinyGguf } from "../support/gguf-models.ts";
import { smolLm2 } from "../support/models.ts";
import { projectorGguf } from "../support/projectors.ts";

let sandbox, daemon;
const post = async (path, body) => (await daemon.post(path, body)).json();

beforeAll(async () => {
  sandbox = new Sandbox({ BERTH_CONTEXT_SIZE: "512" });
  const models = { chat: smolLm2(), embedder: miniLmGguf(), ranker: tinyGguf("reranker") };
  await Promise.all(
    Object.entries(models).map(([name, file]) => sandbox.ok(["package", "--gguf", file, name])),
  );
  daemon = await sandbox.serve();
});
afterAll(() => sandbox?.dispose());

async function openSocket(headers = {}) {
  const socket = new WebSocket(`${daemon.url.replace("http", "ws")}/v1/responses`, { headers });
  const events = [];
  socket.onmessage = ({ data }) => events.push(JSON.parse(data));
  await new Promise((resolve, reject) => Object.assign(socket, { onopen: resolve, onerror: reject }));
  const send = (fields) =>
    socket.send(
      JSON.stringify({
        type: "response.create",
        store: false,
        temperature: 0,
        max_output_tokens: 2,
        ...fields,
      }),
    );
  /** The event that ends the next turn. */
  const ending = async () => {
    const isEnd = ({ type }) => /^error|completed$|incomplete$|failed$/.test(type);
    await until(() => events.some(isEnd));
    return events.splice(0, events.findIndex(isEnd) + 1).at(-1);
  };
  const turn = (fields) => {
    send(fields);
    return ending();
  };
  return { socket, events, send, ending, turn, [Symbol.dispose]: () => socket.close() };
}

test("a request with no model goes to the only one that fits its task", async () => {
  const prompt = "The capital of France is";
  const answer = await post("/completion", { prompt, n_predict: 8, temperature: 0, stop: ["."], n_probs: 2 });
  expect(answer).toMatchObject({ content: " Paris", model: "chat", stop: true, stop_type: "word" });
  expect(answer.completion_probabilities[0].token).toBe(" Paris");
  expect((await post("/embed", { inputs: "Hi" })).map((vector) => vector.length)).toEqual([384]);
  expect((await post("/v2/rerank", { query: "a", documents: ["a", "b"], top_n: 1 })).results).toHaveLength(1);
  expect((await post("/v1/images/generations", { prompt })).error.message).toContain(
    'no model here offers "image"',
  );
  expect(await daemon.get("/props")).toMatchObject({
    default_generation_settings: { n_ctx: 512, params: { temperature: 0.8 } },
    chat_template: expect.stringContaining("<|im_start|>"),
  });
});

test("a WebSocket continues its latest response, and forgets it when that fails", async () => {
  using client = await openSocket();
  const opening = await client.turn({ generate: false, input: "Remember the word cobalt." });
  expect(opening.response).toMatchObject({ status: "completed", output: [] });
  const { response } = await client.turn({ previous_response_id: opening.response.id, input: "Which word?" });
  const alone = await post("/v1/responses/input_tokens", { input: "Which word?" });
  expect(response.usage.input_tokens).toBeGreaterThan(alone.input_tokens);

  const previous_response_id = response.id;
  const missing = { status: 400, error: { code: "previous_response_not_found" } };
  using other = await openSocket();
  expect(await other.turn({ previous_response_id, input: "Hi" })).toMatchObject(missing);
  client.send({
    previous_response_id,
    input: [{ type: "function_call_output", call_id: "none", output: "" }],
  });
  client.send({ previous_response_id, input: "Hi", stream_id: "lane" });
  expect((await client.ending()).error.message).toContain('no call "none"');
  expect(await client.ending()).toMatchObject({ ...missing, stream_id: "lane" });
  client.socket.send("{");
  expect((await client.ending()).error.message).toContain("not valid JSON");
  expect((await client.turn({ type: "response.steer", input: "Hi" })).error.code).toBe(
    "steering_not_supported",
  );

  client.send({ input: "Write a very long story.", max_output_tokens: 400 });
  await until(() => client.events.some(({ delta }) => delta));
  client.socket.close();
  await until(async () => (await daemon.get("/engines/activity")).at(-1).status === 499);
});

test("/infill goes to the model that can, and drops the oldest of the other files to fit", async () => {
  await sandbox.ok(["package", "--gguf", tinyGguf("chat", { infill: true }), "coder"]);
  const fill = (input_extra, more) =>
    post("/infill", {
      input_prefix: "a",
      input_suffix: "",
      prompt: "b",
      n_predict: 0,
      samplers: [],
      input_extra,
      ...more,
    });
  const file = (length) => ({ filename: "x.ts", text: "x".repeat(length) });
  const [alone, beside, crowded] = [
    await fill([]),
    await fill([file(30)]),
    await fill([file(3000), file(30)]),
  ];
  expect([alone.model, beside.truncated, crowded.truncated]).toEqual(["coder", false, true]);
  expect(beside.tokens_evaluated).toBeGreaterThan(alone.tokens_evaluated);
  expect(crowded.tokens_evaluated).toBe(beside.tokens_evaluated);
  expect((await fill([], { model: "chat" })).error.message).toContain("cannot fill in the middle");
});

test("of several models that fit, the alias * is taken", async () => {
  expect((await post("/tokenize", { content: "Hi" })).error.message).toContain("berth alias '*'");
  await sandbox.ok(["alias", "*", "chat"]);
  expect((await post("/v1/completions", { prompt: "Hi", max_tokens: 1, model: " " })).model).toBe("chat");
  expect(await post("/rerank", { query: "a", texts: ["b"] })).toMatchObject([{ index: 0 }]);
});

test("Docker's --no-mmproj takes effect on a model that was already described", async () => {
  await sandbox.ok(["package", "--gguf", tinyGguf(), "--mmproj", projectorGguf("llava"), "seer"]);
  const sees = async () => (await daemon.get("/props?model=seer")).modalities.vision;
  expect(await sees()).toBe(true);
  await post("/engines/_configure?preload=false", { model: "seer", "runtime-flags": ["--no-mmproj"] });
  expect(await sees()).toBe(false);
});

// Last, since it leaves the daemon with keys.
test("a WebSocket passes the guards, and each message its key's limits", async () => {
  await expect(openSocket({ origin: "https://page.example" })).rejects.toBeDefined();
  const key = (await sandbox.ok(["key", "create", "guest", "--rate-limit", "2"])).trim();
  await sandbox.ok(["key", "create", "other"]);
  await expect(openSocket()).rejects.toBeDefined();
  using client = await openSocket({ authorization: `Bearer ${key}` });
  expect((await client.turn({ input: "Hi" })).response.usage.output_tokens).toBe(2);
  // The allowance refills while a slow machine answers.
  await until(async () => (await client.turn({ generate: false })).status === 429);
  await sandbox.ok(["key", "rm", "guest"]);
  expect((await client.turn({ input: "Hi" })).status).toBe(401);
  await until(() => client.socket.readyState === WebSocket.CLOSED);
});
