import { createMarker, hasMarks, unmarked } from "../jinja/marks.ts";
import type { PromptSegment } from "../types.ts";

interface Trie {
  next: Map<number, Trie>;
  isToken?: boolean;
}

/** Keeps a request's text from becoming control tokens, however a template cuts and joins it. */
export class ControlTokens {
  /** Apply it to all text from a request before a template sees it. */
  readonly mark: (text: string) => string;
  readonly #trie: Trie = { next: new Map() };

  constructor(tokens: readonly string[]) {
    for (const token of tokens) {
      let node = this.#trie;
      for (let at = 0; at < token.length; at++) {
        const child = node.next.get(token.charCodeAt(at)) ?? { next: new Map() };
        node.next.set(token.charCodeAt(at), child);
        node = child;
      }
      node.isToken = true;
    }
    // One marked character shows that a token came from the request. Punctuation is chosen where a token has
    // some, because a template that changes the case of a text leaves punctuation alone.
    const telling = tokens.flatMap(
      (token) => /[^\w\s\ud800-\udfff]/.exec(token) ?? /[^\ud800-\udfff]/.exec(token) ?? [],
    );
    this.mark = createMarker(new Set(["<", ...telling]));
  }

  /**
   * Cuts a rendered prompt only next to the template's own control tokens, where the tokenizer cuts
   * anyway, so that the text between them gets the tokens it would get in one piece. For each length in
   * `preambles`, the last such token within that many characters ends a preamble.
   */
  segments(rendered: string, preambles: readonly number[] = []): PromptSegment[] {
    const text = unmarked(rendered).toWellFormed();
    const tokens = this.#find(text, rendered);
    const preambleEnds = preambles.map((length) =>
      tokens.findLast(({ end, forged }) => !forged && end <= length),
    );
    const segments: PromptSegment[] = [];
    let start = 0;
    const cutAt = (end: number, special: boolean): void => {
      const last = segments.at(-1);
      if (last?.special && special && !last.endsPreamble) last.text += text.slice(start, end);
      else if (end > start) segments.push({ text: text.slice(start, end), special });
      start = end;
    };
    let afterForged = false;
    for (const token of tokens) {
      if (!token.forged) {
        cutAt(token.start, !afterForged);
        cutAt(token.end, true);
      }
      afterForged = token.forged;
      const last = segments.at(-1);
      if (last && preambleEnds.includes(token)) last.endsPreamble = true;
    }
    cutAt(text.length, !afterForged);
    return segments;
  }

  /** The template's own tokens, and the first that the request spelled in each stretch between them. */
  #find(text: string, rendered: string): { start: number; end: number; forged: boolean }[] {
    const tokens = [];
    for (let start = 0; start < text.length; start++) {
      const end = this.#endOfLongest(text, start);
      if (end === start) continue;
      const forged = hasMarks(rendered.slice(start, end));
      if (!forged || !tokens.at(-1)?.forged) tokens.push({ start, end, forged });
      if (!forged) start = end - 1;
    }
    return tokens;
  }

  #endOfLongest(text: string, start: number): number {
    let end = start;
    let node = this.#trie.next.get(text.charCodeAt(start));
    for (let at = start + 1; node !== undefined; at++) {
      if (node.isToken) end = at;
      node = node.next.get(text.charCodeAt(at));
    }
    return end;
  }
}
