import { afterEach, expect, jest, test } from "bun:test";
import { generateText, jsonSchema, streamText } from "ai";
import fc from "fast-check";
import { HEARTBEAT_MS } from "../../../../core/api/common/answer.ts";
import { MAX_UNANSWERED_MS } from "../../../../core/api/http/stream.ts";
import { BerthError } from "../../../../spec/errors.ts";
import { joinOllama } from "../../../support/api-clients.ts";
import { call, say, scriptedApi, TOO_LONG, think, WEATHER } from "../../../support/scripted-api.ts";

const messages = [{ role: "user", content: "Hi" }];

/** Text, and the same text cut anywhere, empty pieces included. */
const cut = (whole) =>
  fc.tuple(whole, fc.array(fc.nat(30), { maxLength: 4 })).map(([text, points]) => {
    const ends = [0, ...points.sort((a, b) => a - b), Infinity];
    return ends.slice(1).map((end, index) => [...text].slice(ends[index], end).join(""));
  });
const prose = cut(
  fc.oneof(fc.string({ unit: "grapheme" }), fc.constantFrom("\n\ndata: [DONE]\n\n", '"\\', "\r\n")),
);
const answers = fc
  .record({
    reasoning: prose,
    text: prose,
    calls: fc.array(cut(fc.string({ unit: "grapheme" }).map((city) => JSON.stringify({ city }))), {
      maxLength: 3,
    }),
  })
  .map(({ reasoning, text, calls }) => ({
    parts: say(...reasoning.map(think), ...text, ...calls.flatMap((pieces, index) => call(index, ...pieces))),
    expected: {
      reasoning: reasoning.join(""),
      text: text.join(""),
      calls: calls.map((pieces) => JSON.parse(pieces.join(""))),
    },
  }));

const ofType = (items, type) => items.filter((item) => item.type === type);

/** Each client's own accumulator, and what a user would read from its result. */
const READERS = {
  async chat({ openai }, stream) {
    const options = { model: "m", messages };
    // The accumulator keeps only the last piece of a field that OpenAI does not define.
    let streamedReasoning = "";
    const answer = stream
      ? openai.chat.completions
          .stream(options)
          .on("chunk", ({ choices }) => {
            streamedReasoning += choices[0].delta.reasoning_content ?? "";
          })
          .finalChatCompletion()
      : openai.chat.completions.create(options);
    const { content, reasoning_content = "", tool_calls = [] } = (await answer).choices[0].message;
    const calls = tool_calls.map((call) => JSON.parse(call.function.arguments));
    return { reasoning: stream ? streamedReasoning : reasoning_content, text: content ?? "", calls };
  },
  async responses({ openai: { responses } }, stream) {
    const options = { model: "m", input: "Hi", store: false };
    const { output, output_text } = await (stream
      ? responses.stream(options).finalResponse()
      : responses.create(options));
    const calls = ofType(output, "function_call").map((call) => JSON.parse(call.arguments));
    return { reasoning: ofType(output, "reasoning")[0]?.content[0].text ?? "", text: output_text, calls };
  },
  async anthropic({ anthropic }, stream) {
    const options = { model: "m", messages, max_tokens: 9 };
    const { content } = await (stream
      ? anthropic.messages.stream(options).finalMessage()
      : anthropic.messages.create(options));
    const calls = ofType(content, "tool_use").map(({ input }) => input);
    return {
      reasoning: ofType(content, "thinking")[0]?.thinking ?? "",
      text: ofType(content, "text")[0]?.text ?? "",
      calls,
    };
  },
  async ollama({ ollama }, stream) {
    const answer = ollama.chat({ model: "m", messages, stream });
    const {
      content,
      thinking = "",
      tool_calls = [],
    } = (await (stream ? joinOllama(answer) : answer)).message;
    return { reasoning: thinking, text: content, calls: tool_calls.map((call) => call.function.arguments) };
  },
};

const vercelReader = (provider) => async (api, stream) => {
  const tools = { weather: { inputSchema: jsonSchema(WEATHER.parameters) } };
  const providerOptions = { openai: { forceReasoning: true, reasoningSummary: "auto" } };
  const options = { model: api.vercel[provider]("m"), messages, tools, maxOutputTokens: 9, providerOptions };
  const result = stream ? streamText(options) : await generateText(options);
  const calls = (await result.toolCalls).map(({ input }) => input);
  return { reasoning: (await result.reasoningText) ?? "", text: await result.text, calls };
};
for (const provider of ["compatible", "responses", "anthropic"])
  READERS[`Vercel's ${provider}`] = vercelReader(provider);

test.each(Object.keys(READERS))(
  "however an answer is cut, %s reads the same streamed and collected",
  async (name) => {
    const property = fc.asyncProperty(answers, async ({ parts, expected }) => {
      const api = scriptedApi({ parts });
      expect(await READERS[name](api, true)).toEqual(expected);
      expect(await READERS[name](api, false)).toEqual(expected);
    });
    await fc.assert(property, { seed: 4, numRuns: 40 });
  },
  30_000,
);

const STREAMS = [
  ["/v1/chat/completions", { messages }, ": keep-alive"],
  ["/v1/responses", { input: "Hi" }, '"usage":null},"sequence_number":2}'],
  ["/v1/messages", { messages }, 'event: ping\ndata: {"type":"ping"}'],
  ["/api/chat", { messages }, '"content":""},"done":false'],
];

afterEach(() => jest.useRealTimers());
const turn = () => new Promise((resolve) => setImmediate(resolve));

test.each(STREAMS)("%s beats while the engine is silent", async (path, body, beat) => {
  const silence = Promise.withResolvers();
  const api = scriptedApi({ parts: say(silence.promise, "A") });
  jest.useFakeTimers();
  const streamed = (await api.post(path, { model: "m", stream: true, ...body })).text();
  await turn();
  jest.advanceTimersByTime(HEARTBEAT_MS);
  await turn();
  silence.resolve();
  expect(await streamed).toContain(beat);
});

async function pass(ms) {
  for (let passed = 0; passed < ms; passed += HEARTBEAT_MS) {
    await turn();
    jest.advanceTimersByTime(Math.min(ms, HEARTBEAT_MS));
  }
  await turn();
}

test.each(STREAMS)("%s beats while it waits in the queue", async (path, body, beat) => {
  const api = scriptedApi({ parts: [new Promise(() => {})], queued: Promise.resolve() });
  jest.useFakeTimers();
  const response = api.post(path, { model: "m", stream: true, ...body });
  await pass(HEARTBEAT_MS);
  const reader = (await response).body.getReader();
  expect(Buffer.from((await reader.read()).value).toString()).toContain(beat);
  await reader.cancel();
});

test.each(Object.keys(READERS))("%s reads an answer that began with heartbeats", async (name) => {
  const slot = Promise.withResolvers();
  const api = scriptedApi({ parts: [slot.promise, ...say("A")], queued: Promise.resolve() });
  jest.useFakeTimers();
  const answer = READERS[name](api, true);
  while (api.running.size === 0) await pass(1);
  await pass(2 * HEARTBEAT_MS);
  jest.useRealTimers();
  slot.resolve();
  expect((await answer).text).toBe("A");
});

test.each([
  [MAX_UNANSWERED_MS - HEARTBEAT_MS, 400],
  [MAX_UNANSWERED_MS, 200],
])("a prompt that is found too long after a load of %d ms gets %d, and the error", async (ms, status) => {
  const load = Promise.withResolvers();
  const api = scriptedApi({ parts: [load.promise, TOO_LONG], queued: new Promise(() => {}) });
  jest.useFakeTimers();
  const sent = api.post("/v1/chat/completions", { model: "m", stream: true, messages });
  await pass(ms);
  load.resolve();
  const response = await sent;
  expect([response.status, await response.text()]).toEqual([status, expect.stringContaining(TOO_LONG.code)]);
});

test.each(STREAMS)("%s ends the engine's work when the client leaves", async (path, body) => {
  const api = scriptedApi({ parts: say(...Array(1000).fill("A")) });
  const response = await api.post(path, { model: "m", stream: true, ...body });
  expect(api.running.size).toBe(1);
  await response.body.cancel();
  await turn();
  expect(api.running.size).toBe(0);
});

test("one choice that fails ends the others", async () => {
  const failure = new BerthError("engine_failed", "It crashed.");
  const api = scriptedApi({
    parts: ({ sampling }) => (sampling.seed === 1 ? say(failure) : say(...Array(1000).fill("A"))),
  });
  expect((await api.post("/v1/chat/completions", { model: "m", messages, n: 9, seed: 0 })).status).toBe(500);
  await turn();
  expect([api.running.size, api.calls.length]).toEqual([0, 4]);
});
