import type { GenerateSetting, Message } from "../request.ts";
import { answer, chat } from "./answers.ts";
import { type Check, expectThat, quote } from "./check.ts";

/** A red square, 32 pixels wide. */
const PNG =
  "iVBORw0KGgoAAAANSUhEUgAAACAAAAAgCAIAAAD8GO2jAAAAJ0lEQVR42u3NsQkAAAjAsP7/tF7hIASyp6lTCQQCgUAgEAgEgi/BAjLD/C5w/SM9AAAAAElFTkSuQmCC";
const COLOUR = {
  type: "object",
  properties: { colour: { type: "string", enum: ["red", "green"] } },
  required: ["colour"],
  additionalProperties: false,
};

function honours(setting: GenerateSetting, name: string, run: Check["run"]): Check {
  const applies: Check["applies"] = ({ engine }) => Boolean(engine.settings?.includes(setting));
  return { name: `${setting}: ${name}`, applies, run };
}

function isColour(json: string): boolean {
  return /^\s*\{\s*"colour"\s*:\s*"(red|green)"\s*\}\s*$/.test(json);
}

/** Each applies to an engine that lists the setting. */
export const settingChecks: readonly Check[] = [
  honours("stop", "cuts the text before the string, and names it", async (subject) => {
    const { text } = await answer(subject);
    expectThat(text.length >= 6, `the answer ${quote(text)} is too short to cut`);
    // From the middle of a word, so that it is unlikely to be whole tokens.
    const stop = text.slice(Math.floor(text.length / 2)).slice(0, 3);
    const cut = await answer(subject, { stop: [stop] });
    const expected = text.slice(0, text.indexOf(stop));
    expectThat(
      cut.text === expected,
      `with ${quote(stop)}, expected ${quote(expected)}, got ${quote(cut.text)}`,
    );
    const { reason, stopSequence } = cut.finish;
    expectThat(
      reason === "stop" && stopSequence === stop,
      `it finished with ${quote({ reason, stopSequence })}`,
    );
  }),
  honours("seed", "repeats a random answer", async (subject) => {
    const warm = subject.engine.settings?.includes("temperature") && { temperature: 1 };
    const request = { sampling: { seed: 7, ...warm } };
    const [first, second] = [await answer(subject, request), await answer(subject, request)];
    expectThat(
      first.text === second.text,
      `one seed gave ${quote(first.text)} and then ${quote(second.text)}`,
    );
  }),
  honours("textInput", "continues text with no template", async (subject) => {
    const prompt = "One, two, three,";
    const bare = await answer(subject, { input: { type: "text", prompt }, maxTokens: 4 });
    expectThat(
      bare.text !== "" && !bare.text.includes(prompt),
      `expected only what follows, got ${quote(bare.text)}`,
    );
  }),
  honours("prefill", "returns only what follows the assistant's words", async (subject) => {
    const opening: Message = {
      role: "assistant",
      content: [{ type: "text", text: "Gladly. They are red," }],
    };
    const input = chat("Name three colours.", { prefill: true });
    const { text } = await answer(subject, {
      input: { ...input, messages: [...input.messages, opening] },
      maxTokens: 4,
    });
    expectThat(text !== "" && !text.includes("Gladly"), `expected only what follows, got ${quote(text)}`);
  }),
  honours("responseFormat", "keeps to a schema", async (subject) => {
    const { text } = await answer(subject, {
      responseFormat: { type: "json", schema: COLOUR },
      maxTokens: 64,
    });
    expectThat(isColour(text), `${quote(text)} does not match the schema`);
  }),
  honours("logprobs", "reports each token and its alternatives", async (subject) => {
    const { parts } = await answer(subject, { logprobs: { top: 2 }, maxTokens: 3 });
    const tokens = parts.flatMap((part) => (part.type === "logprobs" ? part.tokens : []));
    const sound = tokens.length > 0 && tokens.every(({ logprob, top }) => logprob <= 0 && top.length === 2);
    expectThat(sound, `expected two alternatives for each token, got ${quote(tokens)}`);
  }),
  honours("promptLogprobs", "scores each token of the prompt but the first", async (subject) => {
    const { parts, finish } = await answer(subject, { promptLogprobs: { top: 2 }, maxTokens: 1 });
    const [first, ...rest] = parts.flatMap((part) => (part.type === "prompt-logprobs" ? part.tokens : []));
    const sound =
      first &&
      !first.score &&
      rest.every(({ score }) => score && score.logprob <= 0 && score.top.length === 2);
    expectThat(
      sound && rest.length + 1 === finish.usage.promptTokens,
      `expected ${finish.usage.promptTokens} tokens with two alternatives each, got ${quote([first, ...rest])}`,
    );
  }),
  honours("toolChoice", "calls the tool that is named", async (subject) => {
    const tools = ["sing", "paint"].map((name) => ({ name, description: `To ${name}`, parameters: COLOUR }));
    const input = chat("Paint it red.", { tools, toolChoice: { name: "paint" }, parallelToolCalls: false });
    const { parts, finish } = await answer(subject, { input, maxTokens: 200 });
    const calls = parts.flatMap((part) => (part.type === "tool-call" ? [[part.index, part.name]] : []));
    const json = parts.map((part) => (part.type === "tool-arguments" ? part.delta : "")).join("");
    expectThat(quote(calls) === '[[0,"paint"]]', `expected one call to paint, got ${quote(calls)}`);
    expectThat(isColour(json), `the arguments ${quote(json)} do not match the tool's schema`);
    expectThat(finish.reason === "tool-calls", `it finished with "${finish.reason}"`);
  }),
  honours("images", "puts an image in the prompt", async (subject) => {
    const plain = chat("What is this?");
    const content = [
      { type: "image", mediaType: "image/png", data: PNG } as const,
      ...(plain.messages[0]?.content ?? []),
    ];
    const without = await answer(subject, { input: plain, maxTokens: 1 });
    const seen = await answer(subject, {
      input: { ...plain, messages: [{ role: "user", content }] },
      maxTokens: 1,
    });
    expectThat(
      seen.finish.usage.promptTokens > without.finish.usage.promptTokens,
      "the image added no tokens",
    );
  }),
];
