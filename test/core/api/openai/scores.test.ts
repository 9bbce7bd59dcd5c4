import { expect, test } from "bun:test";
import { offsetsIn } from "../../../../core/api/openai/prompt-logprobs.ts";
import { PNG, say, scriptedApi } from "../../../support/scripted-api.ts";

const likeliest = { id: 9, token: " dog", logprob: -1 };
const PROMPT = [
  { id: 1, token: "A" },
  { id: 2, token: " cat", score: { logprob: -3, rank: 7, top: [likeliest] } },
];
const parts = say(
  ...PROMPT.map((token) => ({ type: "prompt-logprobs", tokens: [token] })),
  { type: "logprobs", tokens: [{ token: "!", logprob: -2, top: [{ token: "!", logprob: -2 }] }] },
  "!",
);
const BY_ID = [
  null,
  { 2: { logprob: -3, rank: 7, decoded_token: " cat" }, 9: { logprob: -1, rank: 1, decoded_token: " dog" } },
];

test("echo with logprobs gives the prompt's tokens and then the answer's, streamed or not", async () => {
  const api = scriptedApi({ parts });
  const options = { model: "m", prompt: "A cat", echo: true, logprobs: 1 };
  const expected = {
    tokens: ["A", " cat", "!"],
    token_logprobs: [null, -3, -2],
    top_logprobs: [null, { " dog": -1 }, { "!": -2 }],
    text_offset: [0, 1, 5],
  };
  const { choices } = await api.openai.completions.create(options);
  expect(choices).toMatchObject([{ text: "A cat!", logprobs: expected }]);
  expect(api.request().promptLogprobs).toEqual({ top: 1 });
  const chunks = await Array.fromAsync(await api.openai.completions.create({ ...options, stream: true }));
  for (const [list, values] of Object.entries(expected))
    expect(chunks.flatMap(({ choices }) => choices[0].logprobs?.[list] ?? [])).toEqual(values);
});

test("prompt_logprobs is answered where vLLM puts it, and refused for a stream", async () => {
  const api = scriptedApi({ parts });
  const text = { model: "m", prompt: "A cat", prompt_logprobs: 1, logprobs: 0 };
  const [choice] = (await api.openai.completions.create(text)).choices;
  expect([choice.prompt_logprobs, choice.logprobs.tokens]).toEqual([BY_ID, ["!"]]);
  const chat = { model: "m", messages: [{ role: "user", content: "A cat" }], prompt_logprobs: 1 };
  expect((await api.openai.chat.completions.create(chat)).prompt_logprobs).toEqual(BY_ID);
  expect(api.request().promptLogprobs).toEqual({ top: 1 });
  expect((await api.post("/v1/completions", { ...text, stream: true })).status).toBe(400);
});

test("a token's offset is its place in the text, past added tokens and split characters", () => {
  const tokens = ["<s>", " Hi", " \uFFFD", "\uFFFD", " you", "!"];
  expect(tokens.map(offsetsIn("Hi 猫 you!"))).toEqual([0, 0, 2, 2, 4, 8]);
});

const NOUL = { type: "noul", instructions: "Angry?" };
const decide = async (api, body) =>
  (await api.post("/v1/systemone", { model: "m", state: "s", questions: { q: NOUL }, ...body })).json();

test("/v1/systemone answers each type of question", async () => {
  const api = scriptedApi({ cacheScope: "key" });
  const questions = {
    team: {
      type: "choice",
      instructions: { ask: "Who?" },
      criteria: { billing: null, constructor: "Builds" },
    },
    only: { type: "choice", instructions: "Who?", criteria: { me: null } },
    urgency: { type: "score", instructions: "When?", criteria: ["later", "today", "now"] },
    angry: { ...NOUL, criteria: { true: "Shouts" } },
  };
  const { answers, usage, diagnostics } = await decide(api, { state: { id: 1 }, questions });
  expect(api.request()).toMatchObject({
    state: [{ type: "text", text: '{"id":1}' }],
    cacheScope: "key",
    questions: [
      {
        instructions: '{"ask":"Who?"}',
        options: [{ name: "billing" }, { name: "constructor", description: "Builds" }],
      },
      {},
      { options: [{ name: "later" }, { name: "today" }, { name: "now" }] },
      { options: [{ name: "yes", description: "Shouts" }, { name: "no" }] },
    ],
  });
  expect(answers).toEqual({
    team: {
      type: "choice",
      choice: "constructor",
      probabilities: { billing: 0.25, constructor: 0.75 },
      confidence: 0.5,
    },
    only: { type: "choice", choice: "me", probabilities: { me: 1 }, confidence: 1 },
    urgency: {
      type: "score",
      score: expect.closeTo(1.6),
      legend: { 0: "later", 1: "today", 2: "now" },
      probabilities: { 0: 0.1, 1: 0.2, 2: 0.7 },
      confidence: expect.closeTo(0.4),
    },
    angry: { type: "noul", noul: 0.25, probabilities: { yes: 0.25, no: 0.75 }, confidence: 0.5 },
  });
  expect(usage).toEqual({ input_tokens: 10, output_tokens: 0, input_tokens_details: { cached_tokens: 4 } });
  expect(diagnostics.team).toEqual({ label_mass: 0.9 });
});

test("a state's images go before its text, and out of its messages", async () => {
  const api = scriptedApi();
  const url = `data:image/png;base64,${PNG}`;
  await decide(api, {
    files: [url],
    state: [{ role: "user", content: [{ type: "image_url", image_url: { url } }] }],
  });
  const image = { type: "image", mediaType: "image/png", data: PNG };
  expect(api.request().state).toEqual([
    image,
    image,
    { type: "text", text: '[{"role":"user","content":[]}]' },
  ]);
});

test.each([
  [{ questions: {} }, /questions.*empty/],
  [{ questions: { q: { ...NOUL, type: "rank" } } }, /question "q".*type/],
  [{ questions: { q: { ...NOUL, temperature: 2 } } }, /question "q".*temperature/],
  [{ questions: { q: { ...NOUL, type: "score", criteria: ["one"] } } }, /2 to 10 levels/],
  [{ state: null }, /state/],
  [{ files: ["data:audio/wav;base64,AAAA"] }, /audio/],
  [{ stream: true }, /stream/],
])("/v1/systemone refuses %j", async (body, message) => {
  expect((await decide(scriptedApi(), body)).error).toMatchObject({
    type: "invalid_request_error",
    message: expect.stringMatching(message),
  });
});
