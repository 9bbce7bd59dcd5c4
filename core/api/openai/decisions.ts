import * as v from "valibot";
import type { Content, DecideResult, Question } from "../../../sdk/index.ts";
import { isJsonObject } from "../../../spec/objects.ts";
import { parseAs } from "../../../spec/parse.ts";
import { newId, unixSeconds } from "../common/answer.ts";
import { OptionalModel, withModel } from "../common/default-model.ts";
import { AnyObject, invalid, maybe, refuseSettings, unsupported } from "../common/fields.ts";
import { imageContent } from "../common/images.ts";
import { targetFor } from "../common/target.ts";

const asText = (value: unknown): string => (typeof value === "string" ? value : JSON.stringify(value));
const Json = v.union([v.string(), v.array(v.unknown()), AnyObject]);
const Text = v.pipe(
  Json,
  v.transform((value) => asText(value)),
);
const Named = v.pipe(
  AnyObject,
  v.check((object) => Object.keys(object).length > 0, "must not be empty"),
);
const LEVELS = "must have from 2 to 10 levels";

const WireQuestion = v.variant("type", [
  v.strictObject({ type: v.literal("choice"), instructions: Text, criteria: Named }),
  v.strictObject({
    type: v.literal("score"),
    instructions: Text,
    criteria: v.pipe(v.array(Json), v.minLength(2, LEVELS), v.maxLength(10, LEVELS)),
  }),
  v.strictObject({
    type: v.literal("noul"),
    instructions: Text,
    criteria: maybe(v.strictObject({ true: maybe(Text), false: maybe(Text) })),
  }),
]);
type WireQuestion = v.InferOutput<typeof WireQuestion>;

const Body = v.looseObject({
  model: OptionalModel,
  state: v.nullable(Json),
  questions: Named,
  instructions: maybe(Text),
  files: maybe(v.array(v.string())),
  images: maybe(v.array(v.string())),
  chat_template_kwargs: maybe(AnyObject),
});

/** TypeSafe's System One API, with what llama-server and vLLM add to it. */
export const systemOne = withModel("generate", Body, async (context, body) => {
  refuseSettings(body, { stream: [false], cache_salt: [] });
  const asked = Object.entries(body.questions).map(([id, question]) => ({
    id,
    question: parseAs(WireQuestion, question, `question "${id}"`),
  }));
  const {
    answers,
    promptTokens,
    cachedTokens = 0,
  } = await context.inference.decide(targetFor(context, body.model), {
    state: decodeState(body),
    questions: asked.map(({ question }) => decodeQuestion(question)),
    templateArguments: body.chat_template_kwargs,
    cacheScope: context.caller.cacheScope,
  });
  const byId = (encode: (answer: DecideResult["answers"][number], question: WireQuestion) => object) =>
    Object.fromEntries(
      asked.map(({ id, question }, at) => [id, answers[at] && encode(answers[at], question)]),
    );
  return Response.json({
    id: newId("decision-"),
    object: "structured_decision",
    created: unixSeconds(),
    model: body.model,
    answers: byId(({ probabilities }, question) => encodeAnswer(question, probabilities)),
    usage: {
      input_tokens: promptTokens,
      output_tokens: 0,
      input_tokens_details: { cached_tokens: cachedTokens },
    },
    diagnostics: byId(({ labelMass }) => ({ label_mass: labelMass })),
  });
});

function decodeState({
  state,
  instructions,
  files = [],
  images = [],
}: v.InferOutput<typeof Body>): Content[] {
  const urls = [...files, ...images];
  const rest =
    isJsonObject(state) && Array.isArray(state.messages)
      ? { ...state, messages: takeImages(state.messages, urls) }
      : Array.isArray(state)
        ? takeImages(state, urls)
        : state;
  if (urls.some((url) => url.startsWith("data:audio/"))) throw unsupported("audio in a state");
  if (rest === null && urls.length === 0) throw invalid("state", "is required, unless there are images");
  const text = [rest ?? "", instructions ?? ""].map(asText).filter(Boolean).join("\n\n");
  return [...urls.map((url) => imageContent(url)), { type: "text", text }];
}

const ImagePart = v.object({
  type: v.literal("image_url"),
  image_url: v.union([v.string(), v.object({ url: v.string() })]),
});

/** A state may be chat messages. Returns them without their images, which it adds to `urls`. */
function takeImages(messages: readonly unknown[], urls: string[]): unknown[] {
  return messages.map((message) => {
    if (!isJsonObject(message) || !Array.isArray(message.content)) return message;
    const content = message.content.filter((part: unknown) => {
      if (isJsonObject(part) && part.type === "input_audio") throw unsupported("audio in a state");
      if (!v.is(ImagePart, part)) return true;
      urls.push(typeof part.image_url === "string" ? part.image_url : part.image_url.url);
      return false;
    });
    return { ...message, content };
  });
}

function decodeQuestion(question: WireQuestion): Question {
  const { type, instructions } = question;
  const options = (...pairs: [string, unknown][]): Question["options"] =>
    pairs.map(([name, meaning]) => ({ name, description: asText(meaning ?? "") || undefined }));
  if (question.type === "choice")
    return { type, instructions, options: options(...Object.entries(question.criteria)) };
  if (question.type === "score")
    return { type, instructions, options: question.criteria.map((level) => ({ name: asText(level) })) };
  const { criteria } = question;
  return { type, instructions, options: options(["yes", criteria?.true], ["no", criteria?.false]) };
}

function encodeAnswer(question: WireQuestion, shares: readonly number[]): object {
  const { type } = question;
  const best = shares.indexOf(Math.max(...shares));
  if (question.type === "score") {
    const mean = (valueAt: (level: number) => number): number =>
      shares.reduce((sum, share, level) => sum + share * valueAt(level), 0);
    // How far the levels lie from the likeliest, against how far they lie from the middle when all are as likely.
    const evenSpread = Math.floor(shares.length ** 2 / 4) / shares.length;
    return {
      type,
      score: mean((level) => level),
      legend: { ...question.criteria },
      probabilities: { ...shares },
      confidence: Math.max(0, 1 - mean((level) => Math.abs(level - best)) / evenSpread),
    };
  }
  const names = decodeQuestion(question).options.map(({ name }) => name);
  const even = 1 / shares.length;
  return {
    type,
    ...(type === "choice" ? { choice: names[best] } : { noul: shares[0] }),
    probabilities: Object.fromEntries(names.map((name, at) => [name, shares[at]])),
    confidence: even === 1 ? 1 : Math.max(0, ((shares[best] ?? 0) - even) / (1 - even)),
  };
}
