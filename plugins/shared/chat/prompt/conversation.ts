import { BerthError, type ChatInput, type Message } from "../../../../sdk/index.ts";
import { checkNesting } from "../grammar/shape.ts";
import { withLoadedTools, withSystemInPlace, withTools } from "./adapt.ts";
import type { TemplateProfile } from "./profile.ts";
import { stableFirst } from "./stable-first.ts";
import type { TemplateInput } from "./template.ts";
import { alternating, completed, withNothingLost } from "./turn-order.ts";
import { type ChatTurn, turnsOf } from "./turns.ts";

/** Set from the request itself; the parser would no longer match a prompt in which they were replaced. */
const RESERVED_ARGUMENTS = ["messages", "tools", "add_generation_prompt"];

const involvesTools = (message: Message): boolean =>
  message.role === "tool" || (message.role === "assistant" && Boolean(message.toolCalls?.length));

interface Rendering {
  /** Up to where the model's answer begins, with the request's text marked. */
  prompt: string;
  /** The lengths of it with which other conversations begin, if they have the same system text and tools. */
  preambles: number[];
}

export function renderConversation(
  profile: TemplateProfile,
  input: ChatInput,
  mark: (text: string) => string,
  now: Date | undefined,
): Rendering {
  const support = input.tools?.length || input.messages.some(involvesTools) ? profile.tools() : undefined;
  const { turns, tools } = withLoadedTools(turnsOf(input.messages, mark, support?.format.ids), input, mark);
  const { sessionMayMove } = input;
  const split = stableFirst(turns, tools);
  // Where Berth lists the tools, it does so in the system text, which can therefore go on behind them.
  const moves = split && (sessionMayMove || !support?.definitions || profile.takesSecondSystem());
  const given = withNothingLost(moves ? split : turns, profile);
  const rest = {
    mark,
    now,
    variables: variablesOf(input, profile),
    shape: {
      contentAsList: profile.contentAsList(),
      argumentsAsText: support?.argumentsAsText,
      reasoningIn: given.some((turn) => turn.reasoning) ? profile.reasoningIn() : undefined,
    },
  };
  const amender = profile.family.hooks?.amend ?? support?.format.hooks?.amend;
  const amendment = amender?.(given, (turns) => profile.tryRender({ ...rest, turns })) ?? {
    turns: given,
    amend: (prompt: string) => prompt,
  };
  const hasLateSystem = amendment.turns.some((turn, index) => index > 0 && turn.role === "system");
  function* attempts(): Generator<TemplateInput> {
    // Some templates trip over a valid schema, such as one with a list of types. Berth then lists the tools.
    for (const definitions of support?.definitions && tools.length > 0 ? [true, false] : [false]) {
      const adapted = support
        ? withTools(amendment.turns, tools, { ...support, definitions }, mark)
        : amendment.turns;
      // Some take a later system message in one place, and count it as a turn in another.
      for (const takesLate of hasLateSystem && profile.takesLateSystem() ? [true, false] : [false]) {
        const request = {
          ...rest,
          turns: withSystemInPlace(adapted, profile, { takesLate, sessionMayMove }),
          tools: definitions ? tools : [],
        };
        yield request;
        yield { ...request, turns: alternating(request.turns) };
        yield { ...request, turns: completed(request.turns) };
      }
    }
  }
  const { rendered, request } = firstAccepted(profile, attempts());
  const prompt = amendment.amend(rendered);
  const end = request.turns.findIndex(({ role, ofSession }) => role !== "system" || ofSession);
  const openings = [request.turns.slice(0, Math.max(0, end))];
  // A session in another folder shares less, but that still includes the tools if they come first.
  if (split && !moves) openings.push(split.slice(0, 1));
  return { prompt, preambles: openings.map((opening) => sharedLength(profile, request, opening, prompt)) };
}

/** How much of `prompt` another conversation shares, if it has the same tools and begins with `opening`. */
function sharedLength(
  profile: TemplateProfile,
  request: TemplateInput,
  opening: ChatTurn[],
  prompt: string,
): number {
  if (opening.length === 0 && !request.tools?.length) return 0;
  const other = profile.tryRender({ ...request, turns: [...opening, { role: "user", text: "\u0001" }] });
  let length = 0;
  while (length < other.length && other.charCodeAt(length) === prompt.charCodeAt(length)) length++;
  return length;
}

function firstAccepted(
  { template }: TemplateProfile,
  attempts: Iterable<TemplateInput>,
): { rendered: string; request: TemplateInput } {
  let refusal: unknown;
  for (const request of attempts) {
    try {
      return { rendered: template.render(request), request };
    } catch (error) {
      if (BerthError.is(error)) throw error;
      refusal = error;
    }
  }
  const reason = BerthError.from(refusal).message.slice(0, 500).replace(/\.$/, "");
  throw new BerthError(
    "invalid_request",
    `The model's chat template refused this conversation: ${reason}. Change the messages, or package the model with another template.`,
    { cause: refusal },
  );
}

function variablesOf(
  { reasoning, templateArguments = {} }: ChatInput,
  profile: TemplateProfile,
): Record<string, unknown> {
  checkNesting(templateArguments, "A template argument");
  const reserved = RESERVED_ARGUMENTS.find((name) => name in templateArguments);
  if (reserved) {
    throw new BerthError(
      "invalid_request",
      `The template argument "${reserved}" is set from the request. Leave it out.`,
    );
  }
  // Keeping earlier reasoning lets each prompt extend the last one. Templates have many names for that.
  const keep = templateArguments.preserve_reasoning !== false;
  const { enable_thinking: enabled = reasoning?.enabled } = templateArguments;
  return {
    preserve_reasoning: keep,
    preserve_thinking: keep,
    clear_thinking: !keep,
    drop_thinking: !keep,
    truncate_history_thinking: !keep,
    ...(typeof enabled === "boolean" && profile.reasoningVariables({ ...reasoning, enabled })),
    ...templateArguments,
  };
}
