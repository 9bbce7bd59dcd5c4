// A pattern is literal text that may hold fields, such as `{name}`, and optional text, such as `{?json}`.
// The grammar holds a model to a pattern's whitespace, but the reader accepts any.

export type PatternFields = Partial<Record<string, string>>;

const PLACEHOLDER = /\{(name|id|index|key|isString|type|\?(?:[^{}]|\{id\})*)\}/g;
/** Longer than any name, so that text which only looks like a call is not held back for long. */
const MAX_FIELD_LENGTH = 1024;

/** Literal text at the even indexes. Between them stand a field's name, or `?` and optional text. */
export function piecesOf(pattern: string): string[] {
  return pattern.split(PLACEHOLDER);
}

/** Fields that are not given stay as they are. */
export function fill(pattern: string, fields: PatternFields): string {
  return pattern.replace(PLACEHOLDER, (whole, name: string) => fields[name] ?? whole);
}

/** The pattern as plain text, with its optional parts left out. */
export function spellOut(pattern: string, fields: PatternFields = {}): string {
  return pattern.replace(PLACEHOLDER, (_, name: string) => fields[name] ?? "");
}

export interface PatternMatch {
  /** How much of the text matched. */
  length: number;
  fields: PatternFields;
  /** The pattern again, with the whitespace that the text has. */
  spelling: string;
  /** Set if the text ended first: the part of the pattern that is still to come. */
  left?: string;
}

const isSpace = (character: string | undefined): boolean => character !== undefined && character <= " ";

/** Matches the start of `text`, whatever its whitespace. */
export function matchPattern(text: string, pattern: string): PatternMatch | undefined {
  const pieces = piecesOf(pattern);
  const match: PatternMatch = { length: 0, fields: {}, spelling: "" };
  let unread = pattern;
  for (const [index, piece] of pieces.entries()) {
    const source = index % 2 === 0 ? piece : `{${piece}}`;
    const rest = text.slice(match.length);
    const step =
      index % 2 === 0
        ? matchLiteral(rest, piece)
        : piece.startsWith("?")
          ? matchOptional(rest, source)
          : matchField(rest, piece, pieces.slice(index + 1));
    if (step === undefined) return undefined;
    unread = unread.slice(source.length);
    match.length += step.length;
    match.spelling += step.spelling;
    Object.assign(match.fields, step.fields);
    if (step.left !== undefined) return { ...match, left: step.left + unread };
  }
  return match;
}

function matchLiteral(text: string, literal: string): PatternMatch | undefined {
  let [length, matched] = [0, 0];
  for (let next = 0; next < literal.length; next++) {
    if (isSpace(literal[next])) continue;
    let at = length;
    while (isSpace(text[at])) at++;
    if (at === text.length) return { length, fields: {}, spelling: "", left: literal.slice(matched) };
    if (text[at] !== literal[next]) return undefined;
    [length, matched] = [at + 1, next + 1];
  }
  return { length, fields: {}, spelling: text.slice(0, length) };
}

function matchOptional(text: string, source: string): PatternMatch {
  const match = matchPattern(text, source.slice(2, -1)) ?? { length: 0, fields: {} };
  const notBegun = "left" in match && match.length === 0;
  return { ...match, spelling: source, ...(notBegun && { left: source }) };
}

/** A field ends at the character that follows it in the pattern, or else at a line break or a bracket. */
function matchField(text: string, name: string, [next = "", later]: string[]): PatternMatch | undefined {
  const stops = next.charAt(0).trim() || (next === "" && later !== undefined ? "<{\n " : "<{\n");
  let length = 0;
  while (length < text.length && !stops.includes(text.charAt(length))) length++;
  if (length > MAX_FIELD_LENGTH) return undefined;
  const spelling = `{${name}}`;
  if (length === text.length) return { length, fields: {}, spelling, left: spelling };
  return { length, fields: { [name]: text.slice(0, length).trim() }, spelling };
}

/** What is left of `pattern` once the model has written `seen`. Undefined if it does not begin so. */
export function remainder(pattern: string, seen: string): string | undefined {
  if (pattern.startsWith(seen)) return pattern.slice(seen.length);
  const match = matchPattern(seen, pattern);
  if (match === undefined || seen.slice(match.length).trim() !== "") return undefined;
  const left = match.left ?? pattern.slice(pattern.trimEnd().length);
  return isSpace(seen.at(-1)) ? left.trimStart() : left;
}
