import * as v from "valibot";
import type { ChatInput, GenerateRequest, Message, Sampling } from "../../../../sdk/index.ts";
import { defined } from "../../../../spec/objects.ts";
import { chatInput, Effort, reasoningAt, textContent } from "../../common/conversation.ts";
import { OptionalModel } from "../../common/default-model.ts";
import {
  AnyObject,
  agreed,
  integer,
  maybe,
  refuseSettings,
  SamplingFields,
  samplingOf,
  TopLogprobs,
} from "../../common/fields.ts";
import { Budget, BudgetFields, withBudget } from "../../common/reasoning-budget.ts";
import { Input } from "./items.ts";
import { decodeTools, type Toolbox, ToolChoice, Tools, withoutHosted } from "./tools.ts";

const Format = v.looseObject({
  type: v.picklist(["text", "json_object", "json_schema"]),
  schema: maybe(AnyObject),
});

export const ResponseBody = v.looseObject({
  model: OptionalModel,
  input: maybe(Input),
  instructions: maybe(v.string()),
  previous_response_id: maybe(v.string()),
  stream: maybe(v.boolean()),
  generate: maybe(v.boolean()),
  store: maybe(v.boolean()),
  tools: maybe(Tools),
  tool_choice: maybe(ToolChoice),
  parallel_tool_calls: maybe(v.boolean()),
  max_output_tokens: maybe(integer(1)),
  ...SamplingFields.entries,
  text: maybe(v.looseObject({ format: maybe(Format) })),
  reasoning: maybe(v.looseObject({ effort: maybe(Effort), summary: maybe(v.string()), max_tokens: Budget })),
  ...BudgetFields.entries,
  reasoning_effort: maybe(Effort),
  include: maybe(v.array(v.string())),
  top_logprobs: maybe(TopLogprobs),
  metadata: maybe(AnyObject),
  user: maybe(v.string()),
  safety_identifier: maybe(v.string()),
  prompt_cache_key: maybe(v.string()),
  // It limits only hosted tools, which never run here.
  max_tool_calls: maybe(integer(0)),
  cache_prompt: maybe(v.boolean()),
  chat_template_kwargs: maybe(AnyObject),
});
export type ResponseBody = v.InferOutput<typeof ResponseBody> & { model: string };

export function decodeRequest(
  body: ResponseBody,
  messages: Message[],
  toolbox: Toolbox,
): GenerateRequest & { input: ChatInput } {
  refuseSettings(body, { background: [false], conversation: [], prompt: [] });
  const system: Message[] = body.instructions
    ? [{ role: "system", content: textContent(body.instructions) }]
    : [];
  const deferred = [...toolbox].flatMap(([name, tool]) => (tool.deferred ? name : []));
  const format = body.text?.format;
  const withLogprobs = body.top_logprobs || body.include?.includes("message.output_text.logprobs");
  return defined({
    input: chatInput(
      {
        messages: [...system, ...messages],
        ...decodeTools(toolbox, body.tool_choice),
        parallelToolCalls: body.parallel_tool_calls,
        reasoning: withBudget(
          reasoningAt(
            agreed({ "reasoning.effort": body.reasoning?.effort, reasoning_effort: body.reasoning_effort }),
          ),
          body,
          { "reasoning.max_tokens": body.reasoning?.max_tokens },
        ),
        templateArguments: body.chat_template_kwargs,
      },
      deferred,
    ),
    sampling: samplingOf(body),
    maxTokens: body.max_output_tokens,
    responseFormat:
      format && format.type !== "text" ? defined({ type: "json", schema: format.schema }) : undefined,
    logprobs: withLogprobs ? { top: body.top_logprobs ?? 0 } : undefined,
    cachePrompt: body.cache_prompt,
  });
}

/** The settings that a response object repeats. `defaults` are the model's, as far as its backend tells them. */
export function echoedSettings(body: ResponseBody, defaults: Sampling = {}): object {
  const { format = { type: "text" } } = body.text ?? {};
  const choice = body.tool_choice ?? "auto";
  return {
    model: body.model,
    instructions: body.instructions ?? null,
    previous_response_id: body.previous_response_id ?? null,
    store: body.store ?? true,
    background: false,
    tools: withoutHosted(body.tools ?? []).map((tool) =>
      tool.type === "function"
        ? {
            strict: false,
            ...tool,
            description: tool.description ?? null,
            parameters: tool.parameters ?? null,
          }
        : tool,
    ),
    tool_choice:
      typeof choice === "object" && choice.type === "allowed_tools"
        ? { ...choice, mode: choice.mode ?? "auto" }
        : choice,
    parallel_tool_calls: body.parallel_tool_calls ?? true,
    max_output_tokens: body.max_output_tokens ?? null,
    temperature: body.temperature ?? defaults.temperature ?? 1,
    top_p: body.top_p ?? defaults.topP ?? 1,
    presence_penalty: body.presence_penalty ?? defaults.presencePenalty ?? 0,
    frequency_penalty: body.frequency_penalty ?? defaults.frequencyPenalty ?? 0,
    top_logprobs: body.top_logprobs ?? 0,
    max_tool_calls: body.max_tool_calls ?? null,
    service_tier: "default",
    safety_identifier: body.safety_identifier ?? null,
    prompt_cache_key: body.prompt_cache_key ?? null,
    text: {
      ...body.text,
      format: format.type === "json_schema" ? { description: null, strict: false, ...format } : format,
    },
    reasoning: {
      ...body.reasoning,
      effort: body.reasoning?.effort ?? body.reasoning_effort ?? null,
      summary: body.reasoning?.summary ?? null,
    },
    truncation: "disabled",
    metadata: body.metadata ?? {},
    user: body.user,
  };
}
