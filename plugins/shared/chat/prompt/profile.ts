import { BerthError, type Tool } from "../../../../sdk/index.ts";
import { type ReasoningStyle, reasoningStyleOf } from "../formats/reasoning-styles.ts";
import { GENERIC, TOOL_FORMATS, type ToolFormat } from "../formats/tool-formats.ts";
import { type Call, writeCallBody } from "../formats/write-calls.ts";
import type { ChatTemplate, MessageShape, RenderRequest } from "./template.ts";
import type { Turn } from "./turns.ts";

/** Which parts of a conversation with tools a template renders itself. We write the others. */
export interface ToolSupport {
  format: ToolFormat;
  definitions: boolean;
  calls: boolean;
  severalCalls: boolean;
  results: boolean;
  argumentsAsText: boolean;
  /** Given text and calls in one message, it renders the text alone. */
  textHidesCalls?: boolean;
  /** Early Gemma 4 templates want results inside the message that made the calls. */
  resultsInCall?: boolean;
}

const system = (text: string): Turn => ({ role: "system", text });
const USER: Turn = { role: "user", text: "probe-question" };
const ASSISTANT: Turn = { role: "assistant", text: "probe-answer" };
const TOOL: Tool = {
  name: "probe_tool",
  description: "probe-description",
  parameters: {
    type: "object",
    properties: { count: { type: "integer", description: "A count" } },
    required: ["count"],
  },
};
const CALL: Call = { id: "probe0001", name: TOOL.name, arguments: { count: 7391 } };
const SECOND_CALL: Call = { id: "probe0002", name: TOOL.name, arguments: { count: 8264 } };

function exchange(calls: Call[], reasoning?: string): Turn[] {
  const results = calls.map(
    ({ id, name }): Turn => ({ role: "tool", text: "probe-result", answers: { id, name } }),
  );
  return [USER, { role: "assistant", text: "", calls, reasoning }, ...results];
}

function lazily<Result>(compute: () => Result): () => Result {
  let result: { value: Result } | undefined;
  return () => {
    result ??= { value: compute() };
    return result.value;
  };
}

/** What a template can do, learnt by rendering small conversations. Each is tried once, when it first matters. */
export class TemplateProfile {
  readonly template: ChatTemplate;
  readonly style: ReasoningStyle | undefined;

  constructor(template: ChatTemplate) {
    this.template = template;
    this.style = reasoningStyleOf(template.source);
  }

  readonly contentAsList: () => boolean = lazily(
    () =>
      !this.#shows(USER.text, { shape: {} }) && this.#shows(USER.text, { shape: { contentAsList: true } }),
  );

  readonly takesSystem = lazily(() => this.#shows("probe-rules", { turns: [system("probe-rules"), USER] }));

  /** Whether a later system message is rendered where it stands, and leaves the first one be. */
  readonly takesLateSystem = lazily(() =>
    /probe-rules.*probe-answer.*probe-note/s.test(
      this.tryRender({ turns: [system("probe-rules"), USER, ASSISTANT, USER, system("probe-note")] }),
    ),
  );

  /** Whether it can be told not to reason. */
  readonly hasReasoningSwitch = lazily(
    () =>
      this.tryRender({ variables: this.switchedTo(true) }) !==
      this.tryRender({ variables: this.switchedTo(false) }),
  );

  readonly reasoningIn = lazily((): MessageShape["reasoningIn"] => {
    const { calls, argumentsAsText } = this.tools();
    const turns = calls
      ? exchange([CALL], "probe-thought")
      : [USER, { ...ASSISTANT, reasoning: "probe-thought" }];
    const fields = ["reasoning_content", "thinking", "reasoning", "content"] as const;
    return fields.find((reasoningIn) => {
      const shape = { contentAsList: this.contentAsList(), argumentsAsText, reasoningIn };
      const text = this.tryRender({ turns, shape, tools: [TOOL], variables: this.switchedTo(true) });
      // A template that does not know content blocks may print them as they are.
      return text.includes("probe-thought") && !/["']thinking["']: /.test(text);
    });
  });

  /** The whitespace around the reasoning of a finished answer, if the template renders any. */
  readonly reasoningPadding = lazily(() => {
    if (this.style === undefined) return undefined;
    const text = this.tryRender({
      turns: [USER, { ...ASSISTANT, reasoning: "probe-thought" }],
      shape: { contentAsList: this.contentAsList(), reasoningIn: this.reasoningIn() },
      variables: { ...this.switchedTo(true), add_generation_prompt: false },
    });
    const [before = "", after = ""] = text.split("probe-thought");
    const [inner = "", outer] = after.split(this.style.close);
    if (outer === undefined || inner.trim() !== "") return undefined;
    return [before.slice(before.trimEnd().length), inner, outer.slice(0, outer.search(/\S|$/))];
  });

  /** What closes the reasoning, up to where the answer begins. */
  reasoningEnd(): string {
    const { close = "", padding = "" } = this.style ?? {};
    const [, inner, outer] = this.reasoningPadding() ?? [padding, padding, padding + padding];
    return inner + close + outer;
  }

  readonly tools = lazily((): ToolSupport => {
    const native = this.#nativeCalls(false) ?? this.#nativeCalls(true);
    const definitions = this.#shows(TOOL.name, { tools: [TOOL] });
    if (native) return { ...native, definitions };
    const support = {
      definitions: false,
      calls: false,
      severalCalls: true,
      results: false,
      argumentsAsText: false,
    };
    const unknownFormat = this.#shows("7391", { turns: exchange([CALL]), tools: [TOOL] });
    const hinted = TOOL_FORMATS.find(({ hint }) => hint && this.template.source.includes(hint));
    if (hinted === undefined || unknownFormat) return { ...support, format: GENERIC };
    const turns = exchange([CALL]).with(1, ASSISTANT);
    return {
      ...support,
      format: hinted,
      definitions,
      results: this.#shows("probe-result", { turns, tools: [TOOL] }),
    };
  });

  /** The variables that turn reasoning on or off. */
  switchedTo(enabled: boolean): Record<string, boolean> {
    const { source } = this.template;
    const older = !source.includes("enable_thinking") && /(?:if|and|not) thinking\b/.test(source);
    return older ? { enable_thinking: enabled, thinking: enabled } : { enable_thinking: enabled };
  }

  #nativeCalls(argumentsAsText: boolean): Omit<ToolSupport, "definitions"> | undefined {
    const request = { tools: [TOOL], shape: { contentAsList: this.contentAsList(), argumentsAsText } };
    const text = this.tryRender({ ...request, turns: exchange([CALL]) });
    const written = (format: ToolFormat): string =>
      (format.open ?? "") + writeCallBody(format, CALL, 0, String);
    const squeezed = (spaced: string): string => spaced.replace(/\s/g, "");
    const dense = squeezed(text);
    const format =
      TOOL_FORMATS.find((one) => text.includes(written(one))) ??
      TOOL_FORMATS.find((one) => dense.includes(squeezed(written(one))));
    if (format === undefined) return undefined;
    const severalCalls = this.#shows("8264", { ...request, turns: exchange([CALL, SECOND_CALL]) });
    const resultsInCall =
      this.template.source.includes("<|tool_response>") && !text.includes("<|tool_response>");
    return {
      format,
      resultsInCall,
      textHidesCalls: !this.#shows("7391", {
        ...request,
        turns: exchange([CALL]).with(1, { ...ASSISTANT, calls: [CALL] }),
      }),
      calls: true,
      severalCalls,
      results: text.includes("probe-result"),
      argumentsAsText,
    };
  }

  #shows(text: string, request: Partial<RenderRequest>): boolean {
    return this.tryRender(request).includes(text);
  }

  /** The rendering, or nothing if the template refuses. */
  tryRender(request: Partial<RenderRequest>): string {
    try {
      const shape = request.shape ?? { contentAsList: this.contentAsList() };
      return this.template.render({ turns: [USER], ...request, shape });
    } catch (error) {
      if (BerthError.is(error)) throw error;
      return "";
    }
  }
}
