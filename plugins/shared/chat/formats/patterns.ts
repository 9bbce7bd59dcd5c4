// A pattern is literal text with fields such as `{name}` in it.

export type Fields = Partial<Record<string, string>>;

const FIELD = /\{(name|id|index|key|isString)\}/g;
/** Longer than any name, so that text which only looks like a call is not held back for long. */
const MAX_FIELD_LENGTH = 1024;

/** Literal text at the even indexes, and the names of fields between. */
export function piecesOf(pattern: string): string[] {
  return pattern.split(FIELD);
}

/** Fields that are not given stay as they are. */
export function fill(pattern: string, fields: Fields): string {
  return pattern.replace(FIELD, (whole, name: string) => fields[name] ?? whole);
}

const isSpace = (character: string | undefined): boolean => character !== undefined && character <= " ";

/** Matches the start of `text`, whatever its whitespace. "more" means that it is too soon to say. */
export function matchPattern(
  text: string,
  pattern: string,
): { length: number; fields: Fields } | "more" | undefined {
  const pieces = piecesOf(pattern);
  const fields: Fields = {};
  let at = 0;
  for (const [index, piece] of pieces.entries()) {
    if (index % 2 === 1) {
      // A field that no visible character closes runs to the end of the line or the next bracket.
      const stops = pieces[index + 1]?.charAt(0).trim() || "<{\n";
      const start = at;
      while (at < text.length && !stops.includes(text.charAt(at))) at++;
      if (at - start > MAX_FIELD_LENGTH) return undefined;
      if (at === text.length) return "more";
      fields[piece] = text.slice(start, at).trim();
      continue;
    }
    for (const character of piece.replace(/\s/g, "").split("")) {
      while (isSpace(text[at])) at++;
      if (at === text.length) return "more";
      if (text[at++] !== character) return undefined;
    }
  }
  return { length: at, fields };
}

/** What is left of `text` once the model has written `seen`, if that is how it begins but for whitespace. */
export function remainder(text: string, seen: string): string | undefined {
  if (text.startsWith(seen)) return text.slice(seen.length);
  const match = matchPattern(text, seen);
  if (typeof match !== "object") return undefined;
  return isSpace(seen.at(-1)) ? text.slice(match.length).trimStart() : text.slice(match.length);
}
