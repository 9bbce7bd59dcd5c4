import { expect, test } from "bun:test";
import { offsetsIn } from "../../../../core/api/openai/prompt-logprobs.ts";
import { say, scriptedApi } from "../../../support/scripted-api.ts";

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
