// Gemma 4 writes an object with bare keys in sorted order, and strings unescaped between two quote tokens.

import { textThrough } from "../grammar/free-text.ts";
import { type Notation, writeValue } from "../grammar/notations.ts";
import { EMPTY, literal } from "../grammar/rules.ts";
import type { Reading } from "../output/cursor.ts";
import { jsonWord, readBareString } from "./read-values.ts";
import { type JsonStream, objectSyntax } from "./syntax.ts";

const QUOTE = '<|"|>';

const NOTATION: Notation = {
  name: "gemma",
  padding: EMPTY,
  comma: '","',
  colon: '":"',
  sortsKeys: true,
  write: (value) =>
    typeof value === "string" ? QUOTE + value + QUOTE : writeValue(value, NOTATION, ",", ":"),
  alsoWritten: (value) => (value === null ? ["None"] : []),
  writeKey: (name) => name,
  string: (rules) => `${literal(QUOTE)} ${textThrough(rules, QUOTE)}`,
  otherKey: () => "[^:{}<,\\x00-\\x20] [^:{}<,\\x00-\\x1f]*",
};

export const GEMMA_ARGUMENTS = objectSyntax(NOTATION, readObject);

function* readObject(stream: JsonStream): Reading {
  const { cursor, emit } = stream;
  const open: string[] = [];
  do {
    let word = "";
    const marker = yield* cursor.until([QUOTE, ..."{}[],"], (text) => {
      word += text;
    });
    emit(jsonWord(word));
    if (marker === undefined) return;
    cursor.advance(marker.length);
    if (marker === QUOTE) {
      yield* readBareString(stream, [QUOTE]);
      continue;
    }
    emit(marker === "," ? ", " : marker);
    if ("{[".includes(marker)) open.push(marker);
    else if (marker !== ",") open.pop();
    if ("{,".includes(marker) && open.at(-1) === "{" && !(yield* cursor.look("}"))) {
      const key = yield* cursor.through([":"]);
      if (key !== undefined) emit(`${JSON.stringify(key.replaceAll(QUOTE, "").trim())}: `);
    }
  } while (open.length > 0);
}
