import { expect, test } from "bun:test";
import { say, scriptedApi } from "../../../support/scripted-api.ts";

const logprobs = (token) => ({ type: "logprobs", tokens: [{ token, logprob: -1, top: [] }] });
const eventsOf = async (response) =>
  (await response.text()).match(/(?<=^data: )\{.*/gm).map((text) => JSON.parse(text));

test("each streamed piece of text has its own log probabilities, on every route", async () => {
  const api = scriptedApi({ parts: say(logprobs("a"), "a", logprobs("b"), logprobs("c"), "bc") });
  const ask = {
    model: "m",
    stream: true,
    prompt: "x",
    messages: [{ role: "user", content: "x" }],
    n_probs: 1,
  };
  for (const [path, read] of Object.entries({
    "/v1/chat/completions": ({ choices: [choice] }) => [choice.delta.content, choice.logprobs?.content],
    "/v1/completions": ({ choices: [choice] }) => [choice.text, choice.logprobs?.content],
    "/completion": (event) => [event.content, event.completion_probabilities],
  })) {
    const pieces = (await eventsOf(await api.post(path, ask)))
      .map(read)
      .filter(([text, tokens]) => text || tokens);
    expect(pieces.map(([text, tokens]) => [text, tokens.map(({ token }) => token)])).toEqual([
      ["a", ["a"]],
      ["bc", ["b", "c"]],
    ]);
  }
});

test("an editor's suggestion ends before a line that is indented less, and stops the engine", async () => {
  const api = scriptedApi({ parts: say("a\n", "    b\n\n  ", " c", "d") });
  const response_fields = ["content", "stop_type", "timings/prompt_n"];
  const response = await api.post("/completion", { model: "m", prompt: "x", n_indent: 4, response_fields });
  expect(await response.json()).toEqual({
    content: "a\n    b\n\n   ",
    stop_type: "limit",
    "timings/prompt_n": 6,
  });
  expect(api.running.size).toBe(0);
});

test("samplers that are left out are turned off, and another order is refused", async () => {
  const api = scriptedApi();
  const ask = (samplers) =>
    api.post("/completion", { model: "m", prompt: "x", top_p: 0.9, min_p: 0.1, samplers });
  await ask(["top_k", "tfs_z", "top_p"]);
  expect(api.request().sampling).toMatchObject({ topP: 0.9, minP: 0, temperature: 1 });
  expect((await (await ask(["temperature", "top_p"])).json()).error.code).toBe("unsupported_setting");
});
