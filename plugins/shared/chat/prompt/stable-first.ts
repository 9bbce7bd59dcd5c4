// A prompt is reused only up to its first difference, and agents name their folder in the system text,
// which most templates put in front of the tools. So that part of the text is told from the rest,
// and goes behind the tools where the template has a place for system text there.

import type { Tool } from "../../../../sdk/index.ts";
import { TEMPLATE_JSON } from "../grammar/notations.ts";
import { unmarked } from "../jinja/marks.ts";
import { definitionOf } from "./template.ts";
import type { ChatTurn } from "./turns.ts";

/** Shorter tools, of under a thousand tokens, are quick to evaluate again. */
const MIN_TOOL_CHARACTERS = 4000;

const SESSION_FACT = new RegExp(
  [
    String.raw`(?<![\w/.~:-])/(home|Users|root|tmp|private|var/folders|Volumes|mnt|workspaces?)/[\w.-]`,
    String.raw`\b([Dd]irectory|[Ff]older|cwd|[Ww]orkspace|[Rr]oots?)( is| are|:|>) ?[${"`"}"']?(/[\w.-]|[A-Z]:\\)`,
    String.raw`\b([Tt]oday's|[Cc]urrent)[ _][Dd]ate\b.{0,30}\b20\d\d\b`,
  ].join("|"),
);

/** The level of the Markdown heading that a paragraph begins with, or Infinity. */
const levelOf = (paragraph: string): number => /^\n*(#{1,6}) /.exec(paragraph)?.[1]?.length ?? Infinity;

/**
 * The part about this session is each Markdown section that opens with a folder or the date. If one of those
 * stands further into a section, all the text from there on counts, since a project's own instructions tend to follow.
 */
function split(text: string): { stable: string; session: string } {
  const paragraphs = text.split("\n\n");
  const plain = unmarked(text).split("\n\n");
  const [stable, session]: [string[], string[]] = [[], []];
  let movedUntil: number | undefined;
  let fenced = false;
  for (const [index, paragraph] of plain.entries()) {
    const level = fenced ? Infinity : levelOf(paragraph);
    if (movedUntil !== undefined && level <= movedUntil) movedUntil = undefined;
    const headsNext = level < Infinity && !paragraph.trim().includes("\n");
    const opening = headsNext ? `${paragraph}\n${plain[index + 1] ?? ""}` : paragraph;
    // A path in an example is not the session's.
    if (!fenced && !/^\s*(```|<example)/.test(paragraph) && SESSION_FACT.test(opening))
      movedUntil ??= level < Infinity ? level : 0;
    (movedUntil === undefined ? stable : session).push(paragraphs[index] ?? "");
    if (paragraph.split(/^```/m).length % 2 === 0) fenced = !fenced;
  }
  return { stable: stable.join("\n\n"), session: session.join("\n\n") };
}

/**
 * The conversation with its opening system messages made into two: what every session shares, and what
 * is said of this one. Undefined if nothing is said of it, or if the tools are too short to matter.
 */
export function stableFirst(turns: ChatTurn[], tools: readonly Tool[]): ChatTurn[] | undefined {
  const end = turns.findIndex(({ role }) => role !== "system");
  if (end <= 0 || TEMPLATE_JSON.write(tools.map(definitionOf)).length < MIN_TOOL_CHARACTERS) return undefined;
  const texts = turns.slice(0, end).map(({ text }) => text);
  const { stable, session } = split(texts.join("\n\n"));
  if (session === "") return undefined;
  return [
    { role: "system", text: stable },
    { role: "system", text: session, ofSession: true },
    ...turns.slice(end),
  ];
}
