import { expect, test } from "bun:test";
import { say, scriptedApi, TOO_LONG } from "../../../support/scripted-api.ts";

const profile = async () => ({ capabilities: [], contextSize: 40 });
const textsOf = ({ input }) => input.messages.map(({ content }) => content.map(({ text }) => text).join(""));
const turns = (count) =>
  Array.from({ length: count }, (_, index) => ({
    role: index % 2 ? "assistant" : "user",
    content: `turn ${index}`,
  }));

test("a compacted conversation keeps its instructions and latest questions, and a model reads its summary", async () => {
  const api = scriptedApi({ profile, parts: say("The launch is on Tuesday.") });
  const input = [
    { role: "developer", content: "Be brief." },
    { role: "user", content: "old ".repeat(20) },
    ...turns(4).slice(1),
  ];
  const { output, usage } = await api.openai.responses.compact({ model: "m", input });
  expect(textsOf(api.request())).toEqual([
    ...input.map(({ content }) => content),
    expect.stringContaining("Summarize"),
  ]);
  expect(usage.total_tokens).toBe(13);

  await api.openai.responses.create({ model: "m", input: output });
  expect(textsOf(api.request())).toEqual([
    "Be brief.",
    "turn 2",
    expect.stringContaining("The launch is on Tuesday."),
  ]);
});

test("one that does not fit is summarized in steps, and no turn is left out", async () => {
  // The summary lists the numbers of the turns that it was given, directly or in an earlier summary.
  const parts = (request) =>
    request.input.messages.length > 4 ? [TOO_LONG] : say(textsOf(request).join().match(/\d+/g).join(" "));
  const api = scriptedApi({ profile, parts });
  const { output } = await api.openai.responses.compact({ model: "m", input: turns(11) });
  await api.openai.responses.create({ model: "m", input: output.slice(-1) });
  expect(textsOf(api.request())[0]).toEndWith("0 1 2 3 4 5 6 7 8 9 10");
});

test.each([
  [[TOO_LONG], "context_length_exceeded"],
  [say("Half a", { type: "finish", reason: "length" }), "context_length_exceeded"],
  [say(" "), "engine_failed"],
])("a summary that is not whole is an error", async (parts, code) => {
  const response = await scriptedApi({ profile, parts }).post("/v1/responses/compact", {
    model: "m",
    input: turns(5),
  });
  expect((await response.json()).error.code).toBe(code);
});
