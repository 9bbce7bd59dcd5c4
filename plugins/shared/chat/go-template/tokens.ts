export type GoToken =
  /** What stands between actions, already trimmed as their `{{-` and `-}}` ask. */
  | { type: "text"; text: string }
  /** `spaced` tells the argument in `$x .Name` from the member in `$x.Name`. */
  | { type: "field" | "variable" | "word" | "number" | "string" | "sign"; text: string; spaced: boolean };

const SPACE = /[ \t\r\n]*/y;
const OPENING = /\{\{(-[ \t\r\n])?/g;
const CLOSING = /(?<=[ \t\r\n])-\}\}[ \t\r\n]*|\}\}/y;
const COMMENT = /\/\*.*?\*\/(?:[ \t\r\n](?=-\}\})|(?=\}\}))/sy;
const PATTERNS = [
  ["number", /[+-]?(?:0x[\da-f]+|\d*\.?\d+(?:e[+-]?\d+)?)/iy],
  ["field", /\.[\p{L}_][\p{L}\d_]*/uy],
  ["variable", /\$[\p{L}\d_]*/uy],
  ["word", /[\p{L}_][\p{L}\d_]*/uy],
  ["string", /"(?:[^"\\\n]|\\.)*"|`[^`]*`/y],
  ["sign", /:=|[=|(),.]/y],
] as const;

/** An action's tokens end with the sign `}}`. */
export function goTokensOf(source: string): GoToken[] {
  const tokens: GoToken[] = [];
  let at = 0;
  const take = (pattern: RegExp): string | undefined => {
    pattern.lastIndex = at;
    const text = pattern.exec(source)?.[0];
    at += text?.length ?? 0;
    return text;
  };
  const takeToken = (spaced: boolean): GoToken => {
    for (const [type, pattern] of PATTERNS) {
      const text = take(pattern);
      if (text !== undefined) return { type, text: type === "string" ? unquote(text) : text, spaced };
    }
    const line = source.slice(0, at).split("\n").length;
    throw new Error(
      at < source.length ? `unexpected ${source[at]} in line ${line}` : "an action is not closed",
    );
  };

  while (at < source.length) {
    OPENING.lastIndex = at;
    const opening = OPENING.exec(source);
    let end = opening?.index ?? source.length;
    while (opening?.[1] && end > at && " \t\r\n".includes(source.charAt(end - 1))) end--;
    if (end > at) tokens.push({ type: "text", text: source.slice(at, end) });
    if (!opening) break;
    at = OPENING.lastIndex;
    if (take(COMMENT) && take(CLOSING)) continue;
    for (let spaced = Boolean(take(SPACE)); !take(CLOSING); spaced = Boolean(take(SPACE))) {
      tokens.push(takeToken(spaced));
    }
    tokens.push({ type: "sign", text: "}}", spaced: true });
  }
  return tokens;
}

const ESCAPES: Readonly<Record<string, string>> = {
  a: "\x07",
  b: "\b",
  f: "\f",
  n: "\n",
  r: "\r",
  t: "\t",
  v: "\v",
};

function unquote(literal: string): string {
  const text = literal.slice(1, -1);
  if (literal.startsWith("`")) return text.replaceAll("\r", "");
  return text.replace(/\\(x[\da-fA-F]{2}|u[\da-fA-F]{4}|U[\da-fA-F]{8}|[0-7]{3}|.)/g, (_, code: string) => {
    if (code.length === 1) return ESCAPES[code] ?? code;
    return String.fromCodePoint(
      /^\d/.test(code) ? Number.parseInt(code, 8) : Number.parseInt(code.slice(1), 16),
    );
  });
}
