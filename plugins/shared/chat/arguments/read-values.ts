// Readers that turn one value, as a model writes it, into JSON while it arrives.

import { AFTER_PYTHON_STRING, PYTHON_WORDS } from "../grammar/notations.ts";
import { type JsonType, typeOfValue } from "../grammar/shape.ts";
import type { Reading } from "../output/cursor.ts";
import type { JsonStream } from "./syntax.ts";

const PUNCTUATION = [..."\"'{}[],)", ...PYTHON_WORDS.keys()];
const PYTHON_ESCAPES: Readonly<Record<string, string>> = { "'": "'", '"': '\\"', "\\": "\\\\" };

const FIRST_CHARACTERS: Readonly<Record<JsonType, string>> = {
  object: "{",
  array: "[",
  string: "",
  number: "-0123456789",
  integer: "-0123456789",
  boolean: "tfTF",
  null: "nN",
};

const escaped = (text: string): string => JSON.stringify(text).slice(1, -1);

/** `True` becomes `true`, and so on. Any other text stays. */
export function jsonWord(text: string): string {
  return PYTHON_WORDS.has(text) ? String(PYTHON_WORDS.get(text)) : text;
}

/** Passes on a value in JSON as it stands, and turns one in Python's spelling into JSON. */
export function* readValue(stream: JsonStream): Reading {
  const { cursor, emit } = stream;
  for (let depth = 0; ; ) {
    const mark = yield* cursor.until(PUNCTUATION, emit);
    if (mark === undefined || (depth === 0 && ",)".includes(mark))) return;
    cursor.advance(mark.length);
    if (mark === '"') yield* readJsonString(stream);
    else if (mark === "'") yield* readPythonString(stream);
    else emit(jsonWord(mark));
    if ("{[".includes(mark)) depth++;
    else if ("}]".includes(mark) && --depth <= 0) return;
  }
}

function* readJsonString({ cursor, emit }: JsonStream): Reading {
  emit('"');
  for (;;) {
    const mark = yield* cursor.until(['"', "\\"], emit);
    emit(cursor.advance(1));
    if (mark !== "\\") return;
    yield* cursor.peek();
    emit(cursor.advance(1));
  }
}

function* readPythonString({ cursor, emit }: JsonStream): Reading {
  emit('"');
  for (;;) {
    const mark = yield* cursor.until(["'", "\\"], (text) => emit(escaped(text)));
    cursor.advance(1);
    const next = yield* cursor.peek();
    if (next === "") return;
    if (mark === "'" && AFTER_PYTHON_STRING.includes(next)) return emit('"');
    if (mark === "'") emit("'");
    else if (next in PYTHON_ESCAPES) emit(PYTHON_ESCAPES[cursor.advance(1)] ?? "");
    // As in Python, a backslash that begins no escape is itself.
    else emit("bfnrt".includes(next) || (yield* cursor.startsWith(/^u[\da-f]{4}/i, 5)) ? "\\" : "\\\\");
  }
}

/** Reads a string that has no quotes and no escapes, up to and including one of `closes`. */
export function* readBareString({ cursor, emit }: JsonStream, closes: readonly string[]): Reading {
  emit('"');
  const close = yield* cursor.until(closes, (text) => emit(escaped(text)));
  if (close === undefined) return;
  cursor.advance(close.length);
  emit('"');
}

/**
 * Reads a value whose strings are bare, up to and including one of `closes`. The schema gives its type.
 * Only where that allows a string and something else does the look of the text decide.
 */
export function* readBareValue(
  stream: JsonStream,
  closes: readonly string[],
  types: readonly JsonType[],
): Reading {
  const { cursor, emit } = stream;
  const first = yield* cursor.peek();
  if (types.includes("string") && !types.some((type) => FIRST_CHARACTERS[type].includes(first))) {
    return yield* readBareString(stream, closes);
  }
  if (!types.includes("string") && "{[".includes(first)) {
    yield* readValue(stream);
    yield* cursor.through(closes);
    return;
  }
  const text = yield* cursor.through(closes);
  if (text !== undefined) emit(asJson(text, types));
}

function asJson(text: string, types: readonly JsonType[]): string {
  const json = jsonWord(text.trim());
  try {
    const type = typeOfValue(JSON.parse(json));
    const allowed = types.includes(type) || (type === "integer" && types.includes("number"));
    // The text itself, since a long integer would not survive being parsed and printed.
    return type !== "string" && allowed ? json : JSON.stringify(text);
  } catch {
    return JSON.stringify(text);
  }
}
