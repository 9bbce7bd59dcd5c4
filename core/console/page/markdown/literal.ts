// Where Markdown's rules would hide or change a value that the model wrote, the text is shown as written.
import { Lexer, type Token, Tokenizer, type Tokens } from "marked";

/** Only these need escaping anywhere. Before any other mark a backslash is likely TeX's or a pattern's. */
const INLINE_MARKS = "*_`<~|$&[]";
/** These mean something only at the start of a line, or after the number of a list's item. */
const LINE_MARKS = "#+-.>";

/** Leaves `[1]: https://…` lines and footnotes in the text. Markdown takes them as definitions, which never show. */
class KeepingTokenizer extends Tokenizer {
  override def(): undefined {
    return undefined;
  }
}

export function lexMarkdown(text: string): Token[] {
  return Lexer.lex(text, { gfm: true, breaks: true, tokenizer: new KeepingTokenizer() });
}

/** The text just before a token, and just after it. */
export interface Neighbours {
  before: string;
  after: string;
}

/** The marks around a span, if they are part of a value such as `2*3*4`, `20~25` or `__init__`, and not a style. */
export function literalMarks(
  { type, raw }: Tokens.Em | Tokens.Strong | Tokens.Del,
  { before, after }: Neighbours,
): string | undefined {
  const marks = raw.slice(0, type === "em" || /^~[^~]/.test(raw) ? 1 : 2);
  // Chinese and Japanese put no space before a styled word, so only these scripts are taken for operands.
  const followsOperand = /[\p{sc=Latin}\p{sc=Greek}\p{N})\]%/]$/u.test(before.slice(-2));
  const joinsDigits = /\d[*~]+$/.test(raw) && /^\d/.test(after);
  return marks === "~" || followsOperand || joinsDigits || /^__\w+__$/.test(raw) ? marks : undefined;
}

export function escapedText({ text, raw }: Tokens.Escape, { before }: Neighbours): string {
  const end = before.slice(-80);
  const isInPath = /(\b[A-Z]:|\\\w+)$/.test(end);
  const isNeeded = INLINE_MARKS.includes(text) || (LINE_MARKS.includes(text) && /^\d*$/.test(end));
  return isNeeded && !isInPath ? text : raw;
}

/** Markdown drops the cells that a row has beyond its header's. */
export function losesCells({ raw, header }: Tokens.Table): boolean {
  const cellsOf = (line: string): string[] => line.replace(/^\s*\||\|\s*$/g, "").split(/(?<!\\)\|/);
  return raw.split("\n").some((line) => cellsOf(line).slice(header.length).join("").trim() !== "");
}
