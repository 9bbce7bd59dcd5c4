import { BerthError } from "../../spec/errors.ts";
import { type Check, expectThat, failureOf, quote, textLongerThan } from "./check.ts";

const TEXTS = ["the cat and the dog", "bread with cheese", "a boat on the river"];
/** Engines that work in 16 bits give slightly different numbers in different batches. */
const TOLERANCE = 0.02;

function dot(a: readonly number[] = [], b: readonly number[] = []): number {
  return a.reduce((sum, value, index) => sum + value * (b[index] ?? Number.NaN), 0);
}

export const embedChecks: readonly Check[] = [
  {
    name: "embed: gives one vector of unit length for each input, in order",
    async run({ engine, signal, description }) {
      const { vectors = [], promptTokens } = (await engine.embed?.({ inputs: TEXTS }, signal)) ?? {};
      expectThat(
        vectors.length === TEXTS.length,
        `it gave ${vectors.length} vectors for ${TEXTS.length} inputs`,
      );
      expectThat(Number.isInteger(promptTokens), `promptTokens was ${quote(promptTokens)}`);
      const size = description.embeddingLength ?? vectors[0]?.length;
      for (const [index, vector] of vectors.entries()) {
        expectThat(vector.length === size, `a vector has ${vector.length} numbers, not ${size}`);
        const length = Math.sqrt(dot(vector, vector));
        expectThat(Math.abs(length - 1) < TOLERANCE, `a vector has the length ${length}, not 1`);
        const alone = await engine.embed?.({ inputs: TEXTS.slice(index, index + 1) }, signal);
        expectThat(
          dot(vector, alone?.vectors[0]) > 1 - TOLERANCE,
          `input ${index} has another vector when sent alone`,
        );
      }
    },
  },
  {
    name: "embed: refuses an input longer than the context, unless asked to cut it",
    applies: ({ description }) => description.contextLength !== undefined,
    async run({ engine, signal, contextSize }) {
      const inputs = [textLongerThan(contextSize), "cat"];
      const error = await failureOf(engine.embed?.({ inputs }, signal));
      expectThat(
        BerthError.is(error, "context_length_exceeded"),
        `expected context_length_exceeded, got ${error ?? "vectors"}`,
      );
      const cut = await engine.embed?.({ inputs, truncate: true }, signal);
      expectThat(cut?.vectors.length === 2, "with truncate, it did not give a vector for each input");
    },
  },
];

export const rerankChecks: readonly Check[] = [
  {
    name: "rerank: scores each document, in their order",
    async run({ engine, signal }) {
      const score = async (documents: string[]): Promise<number[]> =>
        (await engine.rerank?.({ query: "a cat", documents }, signal))?.scores ?? [];
      const scores = await score(TEXTS);
      expectThat(
        scores.length === TEXTS.length && scores.every(Number.isFinite),
        `the scores were ${quote(scores)}`,
      );
      const again = (await score(TEXTS.toReversed())).toReversed();
      const near = (value: number, index: number): boolean =>
        Math.abs(value - Number(again[index])) <= TOLERANCE * Math.max(1, Math.abs(value));
      expectThat(scores.every(near), `the scores ${quote(scores)} became ${quote(again)} in another order`);
    },
  },
];
