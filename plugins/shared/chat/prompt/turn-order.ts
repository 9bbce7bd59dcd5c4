// Clients send histories in any order: with no question, with a call that the user interrupted, or cut
// off at the front. Templates refuse some of those, and silently lose a message of others.

import { asResponse, joinTexts } from "./adapt.ts";
import type { TemplateProfile } from "./profile.ts";
import type { ChatTurn } from "./turns.ts";

const EMPTY_QUESTION: ChatTurn = { role: "user", text: "" };

/** Changes what the template would take but render wrongly. A history in the usual order stays as it is. */
export function withNothingLost(turns: readonly ChatTurn[], profile: TemplateProfile): ChatTurn[] {
  const adapted: ChatTurn[] = [];
  let opening = true;
  for (const turn of turns) {
    const last = adapted.at(-1);
    if (opening && turn.role === "assistant" && !profile.takesAnswerFirst()) adapted.push(EMPTY_QUESTION);
    opening &&= turn.role === "system";
    const isStray = turn.role === "tool" && !last?.calls && last?.role !== "tool";
    adapted.push(isStray && !profile.takesStrayResult() ? { role: "user", text: asResponse(turn) } : turn);
  }
  const endsInAnswer = adapted.at(-1)?.role === "assistant";
  return endsInAnswer && !profile.answersAfterAnswer() ? [...adapted, EMPTY_QUESTION] : adapted;
}

/** For a template that wants the user to begin, and then the user and the assistant in strict turn. */
export function alternating(turns: readonly ChatTurn[]): ChatTurn[] {
  const adapted: ChatTurn[] = [];
  for (const turn of turns) {
    const last = adapted.at(-1);
    const byAssistant = turn.role === "assistant";
    if (byAssistant && turn.text === "" && turn.calls === undefined) continue;
    const sameSide = turn.role === "user" ? ["user", "tool"] : byAssistant ? ["assistant"] : [];
    if (last && sameSide.includes(last.role)) {
      const calls = last.calls && turn.calls ? last.calls.concat(turn.calls) : (last.calls ?? turn.calls);
      adapted[adapted.length - 1] = { ...last, text: joinTexts(last.text, turn.text), calls };
      continue;
    }
    if (byAssistant && (last === undefined || last.role === "system")) adapted.push(EMPTY_QUESTION);
    adapted.push(turn);
  }
  return adapted;
}

/** For a template that also wants a question, and an end to each exchange before the user speaks again. */
export function completed(turns: readonly ChatTurn[]): ChatTurn[] {
  const adapted = turns.flatMap((turn, index): ChatTurn[] => {
    if (!turn.calls || turn.results || turns[index + 1]?.role !== "user") return [turn];
    const results = turn.calls.map(
      ({ id, name }): ChatTurn => ({
        role: "tool",
        text: "[This call has no result.]",
        answers: { id, name },
      }),
    );
    return [turn, ...results, { role: "assistant", text: "[Interrupted.]" }];
  });
  return alternating(adapted.every(({ role }) => role === "system") ? [...adapted, EMPTY_QUESTION] : adapted);
}
