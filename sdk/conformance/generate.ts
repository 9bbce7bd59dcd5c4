import { BerthError } from "../../spec/errors.ts";
import { answer, chat, steadyRequest } from "./answers.ts";
import { type Check, expectThat, failureOf, quote, textLongerThan } from "./check.ts";

export const generateChecks: readonly Check[] = [
  {
    name: "generate: answers a chat, and counts its tokens",
    async run(subject) {
      const { parts, finish } = await answer(subject);
      expectThat(parts.length > 2, "the answer had no content");
      const { promptTokens, completionTokens } = finish.usage;
      expectThat(promptTokens > 0 && completionTokens > 0, `usage counted nothing: ${quote(finish.usage)}`);
    },
  },
  {
    name: "generate: stops at maxTokens",
    async run(subject) {
      const whole = await answer(subject);
      const { finish } = await answer(subject, { maxTokens: 1 });
      expectThat(
        finish.usage.completionTokens <= 1,
        `it made ${finish.usage.completionTokens} tokens, not 1`,
      );
      const wasCut = whole.finish.usage.completionTokens > 2;
      expectThat(
        !wasCut || finish.reason === "length",
        `a cut answer ended with "${finish.reason}", not "length"`,
      );
    },
  },
  {
    name: "generate: refuses a prompt longer than the context before it starts",
    async run(subject) {
      const request = steadyRequest(subject, { input: chat(textLongerThan(subject.contextSize)) });
      const parts = subject.engine.generate?.(request, subject.signal)[Symbol.asyncIterator]();
      const error = await failureOf(parts?.next());
      await parts?.return?.();
      expectThat(
        BerthError.is(error, "context_length_exceeded"),
        `expected context_length_exceeded, got ${error ?? "an answer"}`,
      );
      const { promptTokens, contextSize } = error.details;
      expectThat(
        contextSize === subject.contextSize && Number(promptTokens) >= subject.contextSize,
        `details must give promptTokens and contextSize, but were ${quote(error.details)}`,
      );
    },
  },
  {
    name: "generate: serves requests at once",
    async run(subject) {
      const prompts = ["Hello.", "Name a river in France, and one in Spain.", "Count to five, please."];
      const count = async (prompt: string): Promise<number> =>
        (await answer(subject, { input: chat(prompt), maxTokens: 4 })).finish.usage.promptTokens;
      const together = await Promise.all(prompts.map(count));
      const alone: number[] = [];
      for (const prompt of prompts) alone.push(await count(prompt));
      expectThat(
        quote(together) === quote(alone),
        `prompts of ${quote(alone)} tokens came back as ${quote(together)}`,
      );
    },
  },
  {
    name: "generate: goes on serving after callers leave",
    async run(subject) {
      const endless = subject.engine.settings?.includes("ignoreEos") && { sampling: { ignoreEos: true } };
      const request = steadyRequest(subject, { maxTokens: subject.contextSize, ...endless });
      // More than there are slots, so that an engine that ignored the signal would have none left.
      for (let left = 0; left < 3; left++) {
        const caller = new AbortController();
        for await (const part of subject.engine.generate?.(request, caller.signal) ?? []) {
          if (part.type === "start") continue;
          caller.abort();
          break;
        }
      }
      await answer(subject, { maxTokens: 2 });
    },
  },
  {
    name: "countTokens: agrees with generate, even past the context",
    applies: ({ engine }) => engine.countTokens !== undefined,
    async run(subject) {
      const { engine, signal, contextSize } = subject;
      const counted = await engine.countTokens?.(steadyRequest(subject), signal);
      const { promptTokens } = (await answer(subject, { maxTokens: 1 })).finish.usage;
      expectThat(counted === promptTokens, `it counted ${counted} tokens, and generate used ${promptTokens}`);
      const long = await engine.countTokens?.({ input: chat(textLongerThan(contextSize)) }, signal);
      expectThat(
        Number(long) > contextSize,
        `it counted ${long} tokens in a prompt of more than ${contextSize}`,
      );
    },
  },
];

export const tokenizeChecks: readonly Check[] = [
  {
    name: "tokenize: gives IDs that detokenize turns back into the text",
    async run({ engine, signal }) {
      const text = "the cat sat";
      const tokens = await engine.tokenize?.({ text }, signal);
      expectThat(
        tokens?.length && tokens.every(Number.isInteger),
        `expected token IDs, got ${quote(tokens)}`,
      );
      const back = (await engine.detokenize?.({ tokens }, signal)) ?? text;
      expectThat(back.trim() === text, `${quote(text)} came back as ${quote(back)}`);
    },
  },
];
