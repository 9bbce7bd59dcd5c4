import { matchPattern, type PatternFields, type PatternMatch } from "../formats/patterns.ts";

/** A step of parsing. It yields whenever it needs more text, so it can be written as if all the text were there. */
export type Reading<Result = void> = Generator<void, Result, void>;

type Sink = (text: string) => void;

/** The text that has arrived and is not yet read. No method decides anything that more text could change. */
export class TextCursor {
  rest = "";
  ended = false;

  advance(length: number): string {
    const taken = this.rest.slice(0, length);
    this.rest = this.rest.slice(length);
    return taken;
  }

  /** Reads up to and including the next `marker`, which must have arrived. */
  advanceThrough(marker: string): string {
    return this.advance(this.rest.indexOf(marker) + marker.length);
  }

  /** The next character, or "" at the end. */
  *peek(): Reading<string> {
    while (this.rest === "" && !this.ended) yield;
    return this.rest.charAt(0);
  }

  /** Whether the next `length` characters match. Nothing is read. */
  *startsWith(expression: RegExp, length: number): Reading<boolean> {
    while (this.rest.length < length && !this.ended) yield;
    return expression.test(this.rest);
  }

  *skipSpace(): Reading {
    do this.rest = this.rest.trimStart();
    while (/\s/.test(yield* this.peek()));
  }

  /** Whether `pattern` comes next. Nothing is read. */
  *look(pattern: string): Reading<PatternMatch | undefined> {
    for (;;) {
      const match = matchPattern(this.rest, pattern);
      if (match?.left === undefined) return match;
      if (this.ended) return undefined;
      yield;
    }
  }

  /** Whether the text has ended part of the way through `pattern`. */
  endedIn(pattern: string): boolean {
    return this.ended && matchPattern(this.rest, pattern)?.left !== undefined;
  }

  /** Reads `pattern` if it comes next, but not the whitespace after it. */
  *take(pattern: string): Reading<PatternFields | undefined> {
    const match = yield* this.look(pattern);
    this.advance(match?.length ?? 0);
    return match?.fields;
  }

  /**
   * Passes text on until one of `markers`, which it returns unread, or until the end.
   * With `trim`, whitespace in front of the marker is left unread too.
   */
  *until(markers: readonly string[], sink: Sink, trim = false): Reading<string | undefined> {
    for (;;) {
      const { at, marker } = this.#firstOf(markers);
      const last = marker === undefined && this.ended;
      sink(this.advance(trim && !last ? this.rest.slice(0, at).trimEnd().length : at));

      if (marker !== undefined || last) return marker;
      yield;
    }
  }

  /** Reads up to and including one of `markers`, and returns the text before it. */
  *through(markers: readonly string[]): Reading<string | undefined> {
    let text = "";
    const marker = yield* this.until(markers, (piece) => {
      text += piece;
    });
    this.advance(marker?.length ?? 0);
    return marker === undefined ? undefined : text;
  }

  /** The first place where a marker stands, or where one may be beginning. There, earlier markers win. */
  #firstOf(markers: readonly string[]): { at: number; marker?: string } {
    const { rest, ended } = this;
    for (let at = 0; at < rest.length; at++) {
      for (const marker of markers) {
        if (marker[0] !== rest[at]) continue;
        if (rest.startsWith(marker, at)) return { at, marker };
        if (!ended && marker.startsWith(rest.slice(at, at + marker.length))) return { at };
      }
    }
    return { at: rest.length };
  }
}
