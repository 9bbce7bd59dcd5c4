import { BerthError, type ChatInput, type Tool } from "../../../../sdk/index.ts";
import { recogniseFormat } from "../formats/recognise.ts";
import { GENERIC, TOOL_FORMATS } from "../formats/tool-formats.ts";
import type { ModelFamily, ThoughtMarkers, ToolFormat } from "../formats/types.ts";
import type { ChatTemplate, MessageShape, TemplateInput } from "./template.ts";
import type { ChatTurn, TurnCall } from "./turns.ts";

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
  /** It wants results inside the message that made the calls. */
  resultsInCall?: boolean;
  /** It renders calls, but in a format that is not in the table. */
  unknownFormat?: boolean;
}

const system = (text: string): ChatTurn => ({ role: "system", text });
const USER: ChatTurn = { role: "user", text: "probe-question" };
const ASSISTANT: ChatTurn = { role: "assistant", text: "probe-answer" };
const TOOL: Tool = {
  name: "probe_tool",
  description: "probe-description",
  parameters: {
    type: "object",
    properties: {
      count: { type: "integer", description: "A count" },
      words: { type: "array", description: "Some words", items: { type: "string" } },
    },
    required: ["count"],
  },
};
const CALL: TurnCall = {
  id: "probe0001",
  name: TOOL.name,
  arguments: { count: 7391, words: ["one", "two"] },
};
const SECOND_CALL: TurnCall = { id: "probe0002", name: TOOL.name, arguments: { count: 8264 } };

function exchange(calls: TurnCall[], reasoning?: string): ChatTurn[] {
  const results = calls.map(
    ({ id, name }): ChatTurn => ({ role: "tool", text: "probe-result", answers: { id, name } }),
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
  readonly family: ModelFamily;

  constructor(template: ChatTemplate) {
    this.template = template;
    this.family = template.family;
  }

  readonly contentAsList: () => boolean = lazily(
    () =>
      !this.#shows(USER.text, { shape: {} }) && this.#shows(USER.text, { shape: { contentAsList: true } }),
  );

  readonly takesSystem = lazily(() => this.#shows("probe-rules", { turns: [system("probe-rules"), USER] }));

  /** Whether the system text is still there when the user has not spoken last. Mistral Nemo's template drops it. */
  readonly keepsSystem = lazily(() => {
    const text = this.tryRender({ turns: [system("probe-rules"), USER, ASSISTANT] });
    return text === "" || text.includes("probe-rules");
  });

  /** Whether the assistant may speak first. With tools, Llama 3's template takes those words for the user's. */
  readonly takesAnswerFirst = lazily(() => {
    const renderAs = (role: ChatTurn["role"]): string =>
      this.tryRender({ turns: [{ ...ASSISTANT, role }, USER], tools: [TOOL] });
    return renderAs("assistant").includes(ASSISTANT.text) && renderAs("assistant") !== renderAs("user");
  });

  /** Whether it renders a result that follows no call. */
  readonly takesStrayResult = lazily(() =>
    this.#shows("probe-result", { turns: exchange([CALL]).toSpliced(1, 1) }),
  );

  /** Whether a later system message is rendered where it stands, and leaves the first one be. */
  readonly takesLateSystem = lazily(() =>
    /probe-rules.*probe-answer.*probe-note/s.test(
      this.tryRender({ turns: [system("probe-rules"), USER, ASSISTANT, USER, system("probe-note")] }),
    ),
  );

  /**
   * Whether a system message right after the first is rendered as system text behind the tools. Llama 3's
   * template takes it for the user's, others put it in front of the tools, and some list the tools again.
   */
  readonly takesSecondSystem = lazily(() => {
    const tools = this.tools().definitions ? [TOOL] : [];
    const renderAs = (role: ChatTurn["role"]): string => {
      const given = [system("probe-rules"), { role, text: "probe-note" }, USER];
      const render = (turns: ChatTurn[]): string => this.tryRender({ turns, tools });
      const amendment = this.family.hooks?.amend?.(given, render);
      return amendment ? amendment.amend(render(amendment.turns)) : render(given);
    };
    const text = renderAs("system");
    const [before = "", after] = text.split("probe-note");
    const behindTools = after?.includes("probe-description") === false;
    return behindTools && before.includes("probe-rules") && text !== renderAs("user");
  });

  /** Whether it begins a new answer after an assistant's message. Some take that message to be unfinished. */
  readonly answersAfterAnswer = lazily(() => {
    const afterQuestion = this.tryRender({}).split(USER.text).at(-1) ?? "";
    // The last few characters are enough to tell, and leave out whatever closes the question.
    return this.tryRender({ turns: [USER, ASSISTANT] }).endsWith(afterQuestion.slice(-8));
  });

  /** Whether it can be told not to reason. */
  readonly hasReasoningSwitch = lazily(
    () =>
      this.tryRender({ variables: this.reasoningVariables({ enabled: true }) }) !==
      this.tryRender({ variables: this.reasoningVariables({ enabled: false }) }),
  );

  readonly reasoningIn = lazily((): MessageShape["reasoningIn"] => {
    const { calls, argumentsAsText } = this.tools();
    const turns = calls
      ? exchange([CALL], "probe-thought")
      : [USER, { ...ASSISTANT, reasoning: "probe-thought" }];
    const fields = ["reasoning_content", "thinking", "reasoning", "content"] as const;
    return fields.find((reasoningIn) => {
      const shape = { contentAsList: this.contentAsList(), argumentsAsText, reasoningIn };
      const text = this.tryRender({
        turns,
        shape,
        tools: [TOOL],
        variables: this.reasoningVariables({ enabled: true }),
      });
      // A template that does not know content blocks may print them as they are.
      return text.includes("probe-thought") && !/["']thinking["']: /.test(text);
    });
  });

  /** The whitespace around the reasoning of a finished answer, if the template renders any. */
  readonly reasoningPadding = lazily(() => {
    const { thought } = this.family;
    if (thought === undefined) return undefined;
    const text = this.tryRender({
      turns: [USER, { ...ASSISTANT, reasoning: "probe-thought" }],
      shape: { contentAsList: this.contentAsList(), reasoningIn: this.reasoningIn() },
      variables: { ...this.reasoningVariables({ enabled: true }), add_generation_prompt: false },
    });
    const [before = "", after = ""] = text.split("probe-thought");
    const [inner = "", outer] = after.split(thought.close);
    if (outer === undefined || inner.trim() !== "") return undefined;
    // In a run of messages, whitespace after the thought is part of the next header.
    const gap = this.family.messages ? "" : outer.slice(0, outer.search(/\S|$/));
    return [before.slice(before.trimEnd().length), inner, gap];
  });

  /** What closes the reasoning, up to where the answer begins. */
  reasoningEnd({ close, padding = "" }: ThoughtMarkers): string {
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
    const unknownFormat = [false, true].some((argumentsAsText) =>
      this.#renderCalls(exchange([CALL]), argumentsAsText).includes("7391"),
    );
    const hinted = TOOL_FORMATS.find(({ hint }) => hint && this.template.source.includes(hint));
    if (hinted === undefined || unknownFormat) {
      return { ...support, format: this.family.fallbackFormat ?? GENERIC, unknownFormat };
    }
    const turns = exchange([CALL]).with(1, ASSISTANT);
    return {
      ...support,
      format: hinted,
      definitions,
      results: this.#shows("probe-result", { turns, tools: [TOOL] }),
    };
  });

  /** The variables that turn reasoning on or off, and set its effort. */
  reasoningVariables(reasoning: NonNullable<ChatInput["reasoning"]>): Record<string, unknown> {
    const { source } = this.template;
    const { enabled, effort } = reasoning;
    const older = !source.includes("enable_thinking") && /(?:if|and|not) thinking\b/.test(source);
    return {
      enable_thinking: enabled,
      ...(older && { thinking: enabled }),
      ...(enabled && effort && { reasoning_effort: effort, reasoning_strength: effort }),
      ...this.family.hooks?.reasoningVariables?.(reasoning),
    };
  }

  #nativeCalls(argumentsAsText: boolean): Omit<ToolSupport, "definitions"> | undefined {
    const render = (turns: ChatTurn[]): string => this.#renderCalls(turns, argumentsAsText);
    const text = render(exchange([CALL]));
    const format = recogniseFormat(text.slice(text.indexOf(USER.text) + 1), CALL);
    if (format === undefined) return undefined;
    const severalCalls = render(exchange([CALL, SECOND_CALL])).includes("8264");
    return {
      format: severalCalls ? format : { ...format, separator: undefined },
      resultsInCall: format.hooks?.wantsResultsInCall?.(this.template.source, text),
      textHidesCalls: !render(exchange([CALL]).with(1, { ...ASSISTANT, calls: [CALL] })).includes("7391"),
      calls: true,
      severalCalls,
      results: text.includes("probe-result"),
      argumentsAsText,
    };
  }

  #renderCalls(turns: ChatTurn[], argumentsAsText: boolean): string {
    return this.tryRender({
      turns,
      tools: [TOOL],
      shape: { contentAsList: this.contentAsList(), argumentsAsText },
    });
  }

  #shows(text: string, request: Partial<TemplateInput>): boolean {
    return this.tryRender(request).includes(text);
  }

  /** The rendering, or nothing if the template refuses. */
  tryRender(request: Partial<TemplateInput>): string {
    try {
      const shape = request.shape ?? { contentAsList: this.contentAsList() };
      return this.template.render({ turns: [USER], ...request, shape });
    } catch (error) {
      if (BerthError.is(error)) throw error;
      return "";
    }
  }
}
