import { BerthError } from "../../spec/errors.ts";
import type { DecideRequest, DecideResult, Question } from "../decision.ts";
import type { ChatInput } from "../request.ts";
import type { Usage } from "../result.ts";

/** One question as a chat, whose next token names an option. */
export interface LabelPrompt {
  input: ChatInput;
  /** A chat that is the same to the end of the state, and then differs from that of every question. */
  stateInput: ChatInput;
  /** For each option, the texts that name it as the next token. */
  labels: string[][];
}

export interface LabelReading {
  /** For each option, the probability over the whole vocabulary that the next token is one of its labels. */
  probabilities: number[];
  usage: Pick<Usage, "promptTokens" | "cachedTokens">;
}

/** Each is one token after a space in any vocabulary, which a digit is not. */
const LETTERS = [..."ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"];
/** Beginning the answer for the model takes it past any reasoning, and past a preamble such as "Sure". */
const ANSWER_OPENING = "Answer:";

/**
 * Implements `decide` for a chat model. The questions are read one after another, so the request takes one slot,
 * and each finds the state in the engine's cache.
 */
export async function decideByLabels(
  request: DecideRequest,
  read: (prompt: LabelPrompt) => Promise<LabelReading>,
): Promise<DecideResult> {
  const stateInput = chatOf(request, "");
  const prompts = request.questions.map((question) => ({
    input: chatOf(request, wordingOf(question)),
    stateInput,
    labels: labelsOf(question),
  }));
  const result = { answers: [] as DecideResult["answers"], promptTokens: 0, cachedTokens: 0 };
  for (const prompt of prompts) {
    const { probabilities, usage } = await read(prompt);
    const labelMass = probabilities.reduce((sum, share) => sum + share, 0);
    if (labelMass === 0) {
      const question = result.answers.length + 1;
      const message = `The model named no option of question ${question}. Reword it, or use a model that follows instructions.`;
      throw new BerthError("invalid_request", message);
    }
    result.answers.push({ probabilities: probabilities.map((share) => share / labelMass), labelMass });
    result.promptTokens += usage.promptTokens;
    result.cachedTokens += usage.cachedTokens;
  }
  return result;
}

function chatOf({ state, templateArguments }: DecideRequest, question: string): ChatInput {
  const text = state.map((part) => (part.type === "text" ? part.text : "")).join("");
  const images = state.filter(({ type }) => type === "image");
  return {
    type: "chat",
    messages: [
      { role: "user", content: [...images, { type: "text", text: `${text}\n\nQuestion${question}` }] },
      { role: "assistant", content: [{ type: "text", text: ANSWER_OPENING }] },
    ],
    prefill: true,
    reasoning: { enabled: false },
    templateArguments,
  };
}

/** What follows the word "Question". */
function wordingOf({ type, instructions, options }: Question): string {
  const lines = options.flatMap(({ name, description }, index) => {
    if (type === "noul") return description ? `Say ${name} if: ${description}` : [];
    return `${LETTERS[index]}. ${name}${description ? `: ${description}` : ""}`;
  });
  const order = type === "noul" ? "Answer yes or no." : "Answer with one letter.";
  return `: ${[instructions, ...lines, order].join("\n")}`;
}

function labelsOf({ type, options }: Question): string[][] {
  if (options.length > LETTERS.length) {
    const message = `A question has ${options.length} options, and a chat model can choose among ${LETTERS.length}. Split it into several.`;
    throw new BerthError("invalid_request", message);
  }
  const words =
    type === "noul"
      ? [
          ["yes", "Yes", "YES"],
          ["no", "No", "NO"],
        ]
      : LETTERS.map((letter) => [letter]);
  return words.slice(0, options.length).map((names) => names.flatMap((name) => [` ${name}`, name]));
}
