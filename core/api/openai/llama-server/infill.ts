import * as v from "valibot";
import type { TextInput } from "../../../../sdk/index.ts";
import { BerthError } from "../../../../spec/errors.ts";
import { withModel } from "../../common/default-model.ts";
import { maybe } from "../../common/fields.ts";
import { targetFor } from "../../common/target.ts";
import { answerTexts, TextSettings } from "./completion.ts";

/** Room for an answer whose length is not given. */
const USUAL_ANSWER_TOKENS = 256;

const InfillBody = v.looseObject({
  ...TextSettings.entries,
  input_prefix: v.string(),
  input_suffix: v.string(),
  /** The start of the line that is being written. */
  prompt: maybe(v.string()),
  input_extra: maybe(v.array(v.object({ filename: maybe(v.string()), text: v.string() }))),
});

export const infill = withModel("infill", InfillBody, async (context, body) => {
  const target = targetFor(context, body.model);
  const { capabilities, contextSize } = await context.inference.profile(target);
  if (!capabilities.includes("infill"))
    throw new BerthError(
      "unsupported_setting",
      `${body.model} cannot fill in the middle. Use a code model that can.`,
    );
  const files = (body.input_extra ?? []).map(({ filename = "tmp", text }) => ({ name: filename, text }));
  const prompt = body.input_prefix + (body.prompt ?? "");
  const input: TextInput = { type: "text", prompt, suffix: body.input_suffix, otherFiles: files };

  // As in llama-server, the oldest of the other files give way. No token is shorter than a byte.
  const room = contextSize - (body.n_predict ?? USUAL_ANSWER_TOKENS);
  const fits = async (): Promise<boolean> =>
    Buffer.byteLength(JSON.stringify(input)) < room ||
    (await context.inference.countTokens(target, { input })) <= room;
  while (files.length > 0 && !(await fits())) files.splice(0, Math.ceil(files.length / 4));
  return answerTexts(context, body, [input], files.length < (body.input_extra?.length ?? 0));
});
