import { BerthError, type ChatInput, type GenerateRequest, type Tool } from "../../../sdk/index.ts";
import { compileSchemas } from "./grammar/compile.ts";
import { checkSchema } from "./grammar/validity.ts";
import { createParser } from "./output/parser.ts";
import type { AnswerPlan } from "./output/plan.ts";
import { ControlTokens } from "./prompt/control-tokens.ts";
import { renderConversation } from "./prompt/conversation.ts";
import { markersAmong } from "./prompt/markers.ts";
import { openAnswer, prefillOf } from "./prompt/opening.ts";
import { TemplateProfile } from "./prompt/profile.ts";
import { segmentsOf } from "./prompt/segments.ts";
import { ChatTemplate } from "./prompt/template.ts";
import { imagesOf } from "./prompt/turns.ts";
import type { ChatFormat, ChatModel, RenderedChat } from "./types.ts";

export { createParser };

/** For a model with no template: the layout that most fine-tunes were trained on. */
const CHATML =
  "{% for message in messages %}{{ '<|im_start|>' + message.role + '\\n' + message.content + '<|im_end|>\\n' }}" +
  "{% endfor %}{{ '<|im_start|>assistant\\n' }}";

/** Probing takes some milliseconds of a cold start, which a template with no calls or reasoning is spared. */
const MAY_HAVE_FORMAT = /tool_?calls|reasoning|thinking/i;
const PRINTS_DATE = /strftime_now|date_string|datetime|(current|yesterday)Date/;

/** Cheap: the template is parsed and probed when a request first needs it. */
export function createChatFormat(model: ChatModel): ChatFormat {
  const profileOf = (source: string): TemplateProfile => new TemplateProfile(new ChatTemplate(source, model));
  const own = model.template === "chatml" ? undefined : model.template;
  const plain = profileOf(own || model.toolTemplate || CHATML);
  const forTools = model.toolTemplate ? profileOf(model.toolTemplate) : plain;
  const written = [plain.template.source, forTools.template.source, model.bosText, model.eosText].join("\n");
  const markers = markersAmong(model.userDefinedTokens ?? [], written);
  let controlTokens: ControlTokens | undefined;
  return {
    traits: { reasoning: plain.family.thought !== undefined, date: PRINTS_DATE.test(written) },
    markers,
    unknownFormat: () => (MAY_HAVE_FORMAT.test(written) ? unknownFormatOf(plain, forTools) : undefined),
    render(input, responseFormat, now) {
      controlTokens ??= new ControlTokens([...model.controlTokens, ...markers]);
      return render(input.tools?.length ? forTools : plain, controlTokens, input, responseFormat, now);
    },
  };
}

function unknownFormatOf(plain: TemplateProfile, forTools: TemplateProfile): string | undefined {
  const problems: string[] = [];
  try {
    if (forTools.tools().unknownFormat) {
      problems.push(
        "writes tool calls in a format that Berth does not know, so the model is asked to use another",
      );
    }
    if (!plain.family.thought && plain.reasoningIn()) {
      problems.push("marks reasoning in a way that Berth does not know, so it stays in the text");
    }
  } catch (error) {
    // A broken template is reported by the request that needs it.
    if (!BerthError.is(error)) throw error;
  }
  if (problems.length === 0) return undefined;
  return `The model's chat template ${problems.join(". It also ")}. The llama-server backend may know it.`;
}

function render(
  profile: TemplateProfile,
  controlTokens: ControlTokens,
  input: ChatInput,
  responseFormat: GenerateRequest["responseFormat"],
  now: Date | undefined,
): RenderedChat {
  const { mark } = controlTokens;
  const { allowed, ...choice } = toolChoiceOf(input);
  const format = input.tools?.length ? profile.tools().format : undefined;
  const schema = responseFormat && (responseFormat.schema ?? { type: "object" });
  if (schema) checkSchema(schema);
  const compiled = compileSchemas(schema, allowed, format);

  const prefill = prefillOf(input);
  const messages = prefill ? input.messages.slice(0, -1) : input.messages;
  const { prompt, preambles } = renderConversation(profile, { ...input, messages }, mark, now);
  const reasoningOff = (input.templateArguments?.enable_thinking ?? input.reasoning?.enabled) === false;
  const { added, ...opened } = openAnswer({ prompt, prefill, reasoningOff, profile, mark });
  const usedIds = messages
    .flatMap((message) => (message.role === "assistant" && message.toolCalls) || [])
    .map(({ id }) => id);
  return {
    prompt: segmentsOf(prompt + added, preambles, imagesOf(messages), controlTokens),
    plan: {
      prefill: "",
      opened: "",
      ...opened,
      ...choice,
      ...compiled,
      format: format && { ...format, hooks: undefined },
      declined: [
        ...(allowed.length === 0 ? (input.tools ?? []).map(({ name }) => name) : []),
        ...(format?.noTool ? [format.noTool] : []),
      ],
      usedIds,
    },
  };
}

function toolChoiceOf(input: ChatInput): { allowed: Tool[] } & Pick<AnswerPlan, "mustCall" | "parallel"> {
  const { tools = [], toolChoice = "auto", parallelToolCalls = true } = input;
  for (const { name, parameters } of tools) checkSchema(parameters, name);
  const named = typeof toolChoice === "object" ? toolChoice.name : undefined;
  const allowed =
    toolChoice === "none" ? [] : tools.filter(({ name }) => named === undefined || name === named);
  const mustCall = toolChoice === "required" || named !== undefined;
  if (mustCall && allowed.length === 0) {
    const wanted =
      named === undefined
        ? "a tool call, but there are no tools"
        : `"${named}", which is not among the tools`;
    throw new BerthError(
      "invalid_request",
      `The tool choice asks for ${wanted}. Add the tool or change the choice.`,
    );
  }
  return { allowed, mustCall, parallel: parallelToolCalls && named === undefined };
}
