import { expect, test } from "bun:test";
import { BerthError, openAiEngine } from "../../../sdk/index.ts";
import { say } from "../../support/stand-in.ts";

const signal = new AbortController().signal;
const delta = (fields, more = {}) => ({ choices: [{ delta: fields, ...more }] });
const END = delta({}, { finish_reason: "stop" });

async function scripted(answer, options = {}) {
  const calls = [];
  const note = (path, body) => calls.push({ path, body: JSON.parse(JSON.stringify(body)) });
  const server = {
    name: "Scripted",
    async json(path, body) {
      note(path, body);
      return answer;
    },
    async *events(path, body) {
      note(path, body);
      yield* answer;
    },
  };
  const capabilities = ["generate", "embed", "rerank"];
  const engine = await openAiEngine(server, {
    model: "m",
    contextSize: 16,
    capabilities,
    settings: [],
    ...options,
  });
  return { engine, calls, ask: (request = say("hi")) => Array.fromAsync(engine.generate(request, signal)) };
}

test("a conversation with tools, thoughts and an image goes out in OpenAI's shape", async () => {
  const { ask, calls } = await scripted([END]);
  const text = (value) => ({ type: "text", text: value });
  await ask({
    input: {
      type: "chat",
      messages: [
        { role: "user", content: [text("See"), { type: "image", mediaType: "image/png", data: "AAAA" }] },
        {
          role: "assistant",
          content: [],
          reasoning: "Hm",
          toolCalls: [{ id: "c1", name: "f", arguments: "{}" }],
        },
        { role: "tool", content: [text("a"), text("b")], toolCallId: "c1" },
      ],
      tools: [{ name: "f", parameters: {} }],
      toolChoice: { name: "f" },
      reasoning: { enabled: false },
    },
    sampling: { temperature: 0, topK: 3 },
  });
  expect(calls[0].body).toMatchObject({
    temperature: 0,
    top_k: 3,
    tool_choice: { type: "function", function: { name: "f" } },
    chat_template_kwargs: { enable_thinking: false },
    messages: [
      { content: [text("See"), { image_url: { url: "data:image/png;base64,AAAA" } }] },
      { reasoning_content: "Hm", tool_calls: [{ id: "c1", function: { name: "f", arguments: "{}" } }] },
      { role: "tool", content: "a\nb", tool_call_id: "c1" },
    ],
  });
});

test("calls are numbered from 0 even if the server repeats an index, and each has arguments", async () => {
  const call = (fields) => delta({ tool_calls: [fields] });
  const { ask } = await scripted([
    delta({ reasoning: "Hm" }),
    call({ index: 4, id: "a", function: { name: "bare" } }),
    call({ index: 4, id: "b", function: { name: "f", arguments: '{"x"' } }),
    call({ index: 4, function: { arguments: ":1}" } }),
    END,
  ]);
  expect((await ask()).slice(1)).toMatchObject([
    { type: "reasoning", delta: "Hm" },
    { type: "tool-call", index: 0, id: "a", name: "bare" },
    { type: "tool-arguments", index: 0, delta: "{}" },
    { type: "tool-call", index: 1, id: "b", name: "f" },
    { type: "tool-arguments", index: 1, delta: '{"x"' },
    { type: "tool-arguments", index: 1, delta: ":1}" },
    { type: "finish", reason: "tool-calls" },
  ]);
});

test("the finish carries usage, cached tokens and the stop string", async () => {
  const usage = { prompt_tokens: 9, completion_tokens: 2, prompt_tokens_details: { cached_tokens: 4 } };
  const { ask } = await scripted([delta({}, { finish_reason: "stop", stop_reason: "END" }), { usage }]);
  expect((await ask()).at(-1)).toEqual({
    type: "finish",
    reason: "stop",
    stopSequence: "END",
    usage: { promptTokens: 9, cachedTokens: 4, completionTokens: 2 },
  });
});

test("the older shape of logprobs is read, and cut to the number asked for", async () => {
  const logprobs = { tokens: ["c"], token_logprobs: [-3], top_logprobs: [{ c: -3, a: -1, b: -2 }] };
  const { ask, calls } = await scripted([{ choices: [{ text: "c", logprobs, finish_reason: "length" }] }]);
  const parts = await ask({ input: { type: "text", prompt: "x" }, logprobs: { top: 1 } });
  expect(calls[0].path).toBe("/v1/completions");
  expect(parts[1].tokens).toEqual([{ token: "c", logprob: -3, top: [{ token: "a", logprob: -1 }] }]);
});

test.each([
  [[delta({ content: "Half" })]],
  [[delta({}, { finish_reason: "abort" })]],
  [[{ choices: "none" }]],
])("an unfinished or malformed answer is an error, never a short success: %j", async (chunks) => {
  await expect((await scripted(chunks)).ask()).rejects.toMatchObject({ code: "engine_failed" });
});

test("maxTokens is clamped to the room left, and a full context is refused before any call", async () => {
  const roomy = await scripted([END], { countPrompt: async () => 10 });
  await roomy.ask(say("hi", { maxTokens: 1000 }));
  expect(roomy.calls[0].body.max_tokens).toBe(6);

  const full = await scripted([END], { countPrompt: async () => 16 });
  const refusal = { code: "context_length_exceeded", details: { promptTokens: 16, contextSize: 16 } };
  await expect(full.ask()).rejects.toMatchObject(refusal);
  expect(full.calls).toEqual([]);
});

test("vectors come back in order and of unit length; a cut input keeps its closing token", async () => {
  const data = [
    { index: 1, embedding: [0, 2] },
    { index: 0, embedding: [3, 4] },
  ];
  const tokenize = async ({ text }) => [101, ...Array(text.length).fill(7), 102];
  const { engine, calls } = await scripted({ data }, { tokenize });
  const inputs = ["x".repeat(40), "y"];
  await expect(engine.embed({ inputs }, signal)).rejects.toMatchObject({ code: "context_length_exceeded" });

  const { vectors, truncatedInputs } = await engine.embed({ inputs, truncate: true }, signal);
  expect([vectors.flat(), truncatedInputs]).toEqual([[0.6, 0.8, 0, 1], 1]);
  expect(calls[0].body.input.flat()).toEqual([101, ...Array(13).fill(7), 102, 101, 7, 102]);
  await engine.embed({ inputs, truncate: true, maxTokens: 4 }, signal);
  expect(calls[1].body.input.flat()).toEqual([101, 7, 7, 102, 101, 7, 102]);
  await expect(engine.embed({ inputs, truncate: true, maxTokens: 2 }, signal)).rejects.toThrow("holds 2");
  await expect(engine.embed({ inputs: ["y"] }, signal)).rejects.toThrow("2 results for 1 inputs");
});

test("a ranking goes back into the documents' order", async () => {
  const results = [1, 0].map((index) => ({ index, relevance_score: index + 0.5 }));
  const { engine } = await scripted({ results });
  expect((await engine.rerank({ query: "q", documents: ["a", "b"] }, signal)).scores).toEqual([0.5, 1.5]);
});

test("tool arguments go out and come back as they were written", async () => {
  const written = '{"id": 1234567890123456789, "2": 1.0, "1": 1e400}';
  const tool_calls = [{ id: "c2", function: { name: "f", arguments: written } }];
  const { ask, calls } = await scripted([delta({ tool_calls }), END]);
  const messages = [
    { role: "assistant", content: [], toolCalls: [{ id: "c1", name: "f", arguments: written }] },
  ];
  expect(await ask({ input: { type: "chat", messages } })).toContainEqual({
    type: "tool-arguments",
    index: 0,
    delta: written,
  });
  expect(calls[0].body.messages[0].tool_calls[0].function.arguments).toBe(written);
});

test("a conversation that the server's template refuses is tried once more, in strict turns", async () => {
  let tries = 0;
  async function countPrompt({ messages }) {
    tries++;
    if (messages.length === 5) return 1;
    throw new BerthError("engine_failed", "Roles must alternate", { details: { status: 500 } });
  }
  const { engine, ask, calls } = await scripted([END], { countPrompt });
  const chat = (roles) => ({
    input: {
      type: "chat",
      messages: roles.map((role, at) => ({ role, content: [{ type: "text", text: `${at}` }] })),
    },
  });
  const request = chat(["system", "system", "user", "system", "assistant", "tool", "system", "user", "tool"]);
  request.input.messages[4].toolCalls = [{ id: "call_1", name: "f", arguments: "{}" }];
  for (const at of [5, 8]) request.input.messages[at].toolCallId = "call_1";
  await ask(request);
  const [, , { tool_calls }, { tool_call_id }] = calls[0].body.messages;
  expect([tool_calls[0].id, tool_call_id]).toEqual([expect.stringMatching(/^\w{9}$/), tool_calls[0].id]);
  expect(calls[0].body.messages.map(({ role, content }) => `${role} ${content}`)).toEqual([
    "system 0\n1",
    "user 2\n3",
    "assistant 4",
    "tool 5\n6\n7",
    "tool 8",
  ]);
  expect(await engine.countTokens(request, signal)).toBe(1);
  await expect(ask(chat(["system", "user"]))).rejects.toThrow("Roles must alternate");
  expect(tries).toBe(5);
});
