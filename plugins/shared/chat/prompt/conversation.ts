import { BerthError, type ChatInput, type Message } from "../../../../sdk/index.ts";
import { checkNesting } from "../grammar/shape.ts";
import { alternating, withLoadedTools, withSystemInPlace, withTools } from "./adapt.ts";
import { type Amendment, withCallsAsWritten, withDeveloperMessages } from "./families.ts";
import type { TemplateProfile } from "./profile.ts";
import { stableFirst } from "./stable-first.ts";
import type { RenderRequest } from "./template.ts";
import { type Turn, turnsOf } from "./turns.ts";

/** Set from the request itself; the parser would no longer match a prompt in which they were replaced. */
const RESERVED_ARGUMENTS = ["messages", "tools", "add_generation_prompt"];

const involvesTools = (message: Message): boolean =>
  message.role === "tool" || (message.role === "assistant" && Boolean(message.toolCalls?.length));

interface Rendering {
  /** Up to where the model's answer begins, with the request's text marked. */
  prompt: string;
  /** How much of it any other conversation with the same system text and tools begins with. */
  preamble: number;
}

export function renderConversation(
  profile: TemplateProfile,
  input: ChatInput,
  mark: (text: string) => string,
  now: Date | undefined,
): Rendering {
  const support = input.tools?.length || input.messages.some(involvesTools) ? profile.tools() : undefined;
  const { turns, tools } = withLoadedTools(turnsOf(input.messages, mark, support?.format.ids), input, mark);
  const given = stableFirst(turns, tools);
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
  const amendmentOf = (): Amendment => {
    if (profile.style?.channels) return withDeveloperMessages(given);
    if (support?.format.arguments === "gemma")
      return withCallsAsWritten(given, (turns) => profile.tryRender({ ...rest, turns }));
    return { turns: given, amend: (prompt) => prompt };
  };
  const amendment = amendmentOf();
  const hasLateSystem = amendment.turns.some((turn, index) => index > 0 && turn.role === "system");
  function* attempts(): Generator<RenderRequest> {
    // Some templates trip over a valid schema, such as one with a list of types. We can list those tools.
    for (const definitions of support?.definitions && tools.length > 0 ? [true, false] : [false]) {
      const adapted = support
        ? withTools(amendment.turns, tools, { ...support, definitions }, mark)
        : amendment.turns;
      // Some take a later system message in one place, and count it as a turn in another.
      for (const takesLate of hasLateSystem && profile.takesLateSystem() ? [true, false] : [false]) {
        const request = {
          ...rest,
          turns: withSystemInPlace(adapted, profile, takesLate),
          tools: definitions ? tools : [],
        };
        yield request;
        yield { ...request, turns: alternating(request.turns) };
      }
    }
  }
  const { rendered, request } = firstAccepted(profile, attempts());
  const prompt = amendment.amend(rendered);
  return { prompt, preamble: preambleOf(profile, request, prompt) };
}

/** Found by rendering another conversation that opens alike. */
function preambleOf(profile: TemplateProfile, request: RenderRequest, prompt: string): number {
  const end = Math.max(
    0,
    request.turns.findIndex(({ role, ofSession }) => role !== "system" || ofSession),
  );
  if (end === 0 && !request.tools?.length) return 0;
  const turns: Turn[] = [...request.turns.slice(0, end), { role: "user", text: "\u0001" }];
  const other = profile.tryRender({ ...request, turns });
  let length = 0;
  while (length < other.length && other.charCodeAt(length) === prompt.charCodeAt(length)) length++;
  return length;
}

function firstAccepted(
  { template }: TemplateProfile,
  attempts: Iterable<RenderRequest>,
): { rendered: string; request: RenderRequest } {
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
  // Templates have many names for keeping earlier reasoning, which also keeps the prompt's prefix.
  const keep = templateArguments.preserve_reasoning !== false;
  const effort = reasoning?.enabled === false ? undefined : reasoning?.effort;
  return {
    preserve_reasoning: keep,
    preserve_thinking: keep,
    clear_thinking: !keep,
    drop_thinking: !keep,
    truncate_history_thinking: !keep,
    ...(reasoning && profile.switchedTo(reasoning.enabled)),
    ...(effort && { reasoning_effort: effort, reasoning_strength: effort }),
    ...templateArguments,
  };
}
