// How a family of models writes. All of it is plain data, but for `hooks`, which only rendering uses.
// Strings that the comments call patterns are explained in `patterns.ts`.

import type { ChatInput, Tool } from "../../../../sdk/index.ts";
import type { CallIdStyle, ChatTurn } from "../prompt/turns.ts";

/** Arguments that are written one by one, each between tags. Strings are bare, and other values are JSON. */
export interface ArgumentTags {
  /** A pattern with `{key}`, and with `{isString}` or `{type}` where the model says what kind of value follows. */
  open: string;
  /** Where it is empty, strings have quotes like any other value. */
  close: string;
  /** Whitespace after each argument. */
  after?: string;
  separator?: string;
  /** Whether values may also be written as Python prints them, such as `['a', None]`. */
  python?: boolean;
  /** What a string may be wrapped in, so that it can hold tags. */
  escape?: { open: string; close: string };
}

/**
 * How tool calls are written: `open`, then `head`, arguments and `tail` for each call with `separator`
 * between, then `close`. Each is a pattern. Recognition, the grammar and the reader all work from this.
 */
export interface ToolFormat {
  name: string;
  /** The text at which calls begin. It is the beginning of `open + head`. */
  trigger?: string;
  /** Set if ordinary text may hold the trigger too. Calls then begin only where a tool's name follows it. */
  weakTrigger?: boolean;
  open?: string;
  /** Holds `{name}`, and perhaps `{id}` or `{index}`. */
  head: string;
  /** Other ways to write the head, which templates do not use but models do. */
  otherHeads?: readonly string[];
  /** Tags, or the name of a syntax in `arguments/index.ts`. */
  arguments: ArgumentTags | "json" | "free-json" | "gemma" | "nested-tags";
  tail?: string;
  /** Left out, an answer holds one call at most. */
  separator?: string;
  close?: string;
  /** Spellings with no trigger, which count only at the very start of an answer. */
  openers?: readonly Pick<ToolFormat, "open" | "head" | "tail" | "close">[];
  /** Ends the answer at a call that repeats an earlier one, which is left out. */
  endsAtRepeat?: boolean;
  /** A tool that the template tells the model to call when it needs none. */
  noTool?: string;
  /** Text in a template's source that gives the format away, for a template that does not render calls. */
  hint?: string;
  /** The only call IDs that the template takes. */
  ids?: CallIdStyle;
  hooks?: CallHooks;
}

export interface ThoughtMarkers {
  open: string;
  close: string;
  /** What stands between the markers and the text, where the template does not show it. */
  padding?: string;
}

/** An answer that is a run of messages, where each one's header says what it holds. Calls are such messages. */
export interface MessageRun {
  /** The pattern that begins a message. The prompt has written it for the first one. */
  start: string;
  end: string;
  /** The patterns of the headers. An aside is text that more messages follow. */
  thought: string;
  text: string;
  aside?: string;
  /** How to read any other header, which a model can write where no grammar holds it. */
  otherHeaders?: { beginnings: readonly string[]; end: string; thoughtWord: string };
}

/** The markers that a family writes around its thoughts and its text. */
export interface AnswerMarkers {
  thought?: ThoughtMarkers;
  /** What must stand in front of the text. */
  textOpen?: string;
  /** Other markers, which are left out of the text wherever they stand. */
  hidden?: readonly string[];
  messages?: MessageRun;
}

export interface ModelFamily extends AnswerMarkers {
  /** Text in a template's source that gives the family away. Left out, its thought's markers do. */
  hint?: string;
  /** Markers that the prompt may open in place of `thought`. */
  otherThoughts?: readonly ThoughtMarkers[];
  /** The format to use if the template's own is not recognised. Left out, it is the generic one. */
  fallbackFormat?: ToolFormat;
  hooks?: TemplateHooks;
}

/** Turns for the template, and the change to make to what it renders from them. */
export interface Amendment {
  turns: ChatTurn[];
  amend(prompt: string): string;
}

/** For what a template cannot be brought to write by changing the messages alone. */
export type Amender = (turns: ChatTurn[], render: (turns: ChatTurn[]) => string) => Amendment;

/** These apply to a conversation that has tools or calls. */
export interface CallHooks {
  amend?: Amender;
  /** Whether results go inside the message that made the calls. `rendered` is a trial in which they did not. */
  wantsResultsInCall?(source: string, rendered: string): boolean;
}

/** These apply to every conversation. */
export interface TemplateHooks {
  amend?: Amender;
  /** The template's own variables for turning reasoning on or off, and for its effort. */
  reasoningVariables?(reasoning: NonNullable<ChatInput["reasoning"]>): Record<string, unknown>;
  /** For a template that reads the tools from another variable than `tools`. */
  toolVariables?(tools: readonly Tool[]): Record<string, unknown>;
  /** Fields to set on a message. They are not marked, so they may hold no text of the request but `turn.text`. */
  messageFields?(turn: ChatTurn, variables: Readonly<Record<string, unknown>>): Record<string, unknown>;
}
