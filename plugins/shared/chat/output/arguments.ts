import { isTagged, type Tags, type ToolFormat } from "../formats/tool-formats.ts";
import { PYTHON_WORDS } from "../grammar/calls.ts";
import { GEMMA_QUOTE } from "../grammar/notations.ts";
import { type JsonType, typeOfValue } from "../grammar/shape.ts";
import type { Answer } from "./answer.ts";
import type { Reading } from "./cursor.ts";
import type { PlannedTool } from "./plan.ts";

const FIRST_CHARACTERS: Readonly<Record<JsonType, string>> = {
  object: "{",
  array: "[",
  string: "",
  number: "-0123456789",
  integer: "-0123456789",
  boolean: "tfTF",
  null: "nN",
};

/** Streams a call's arguments as JSON. Arguments that are cut short stay unclosed, so they cannot pass for whole. */
export function* readArguments(answer: Answer, format: ToolFormat, tool: PlannedTool): Reading {
  if (isTagged(format.arguments)) return yield* readTagged(answer, format.arguments, format.tail ?? "", tool);
  yield* answer.cursor.skipSpace();
  const first = yield* answer.cursor.peek();
  if (first === "{") yield* format.arguments === "gemma" ? readGemma(answer) : readJson(answer);
  else if (first !== "") answer.arguments("{}");
}

/** Passes on one JSON value as it stands. */
function* readJson({ cursor, arguments: emit }: Answer): Reading {
  let [depth, inString, escaped] = [0, false, false];
  while ((yield* cursor.peek()) !== "") {
    for (let at = 0; at < cursor.rest.length; at++) {
      const character = cursor.rest.charAt(at);
      if (depth === 0 && !inString && ",)".includes(character)) return emit(cursor.advance(at));
      if (escaped) escaped = false;
      else if (character === '"') inString = !inString;
      else if (inString) escaped = character === "\\";
      else if ("{[".includes(character)) depth++;
      else if ("}]".includes(character) && --depth === 0) return emit(cursor.advance(at + 1));
    }
    emit(cursor.advance(cursor.rest.length));
  }
}

function* readBareString({ cursor, arguments: emit }: Answer, closes: readonly string[]): Reading {
  emit('"');
  const close = yield* cursor.until(closes, (text) => emit(JSON.stringify(text).slice(1, -1)));
  if (close === undefined) return;
  cursor.advance(close.length);
  emit('"');
}

function* readGemma(answer: Answer): Reading {
  const { cursor, arguments: emit } = answer;
  const open: string[] = [];
  do {
    const marker = yield* cursor.until([GEMMA_QUOTE, ..."{}[],"], emit);
    if (marker === undefined) return;
    cursor.advance(marker.length);
    if (marker === GEMMA_QUOTE) {
      yield* readBareString(answer, [GEMMA_QUOTE]);
      continue;
    }
    emit(marker === "," ? ", " : marker);
    if ("{[".includes(marker)) open.push(marker);
    else if (marker !== ",") open.pop();
    if ("{,".includes(marker) && open.at(-1) === "{" && !(yield* cursor.look("}"))) {
      const key = yield* cursor.through([":"]);
      if (key !== undefined) emit(`${JSON.stringify(key.replaceAll(GEMMA_QUOTE, "").trim())}: `);
    }
  } while (open.length > 0);
}

function* readTagged(answer: Answer, tags: Tags, tail: string, tool: PlannedTool): Reading {
  const { cursor, arguments: emit } = answer;
  emit("{");
  for (let comma = ""; !(yield* cursor.look(tail)); comma = ", ") {
    if (comma !== "") yield* cursor.take(tags.separator ?? "");
    const fields = yield* cursor.take(tags.open);
    if (fields?.key === undefined) return;
    emit(`${comma}${JSON.stringify(fields.key)}: `);
    if (tags.open.endsWith("\n") && (yield* cursor.peek()) === "\n") cursor.advance(1);
    if (tags.close === "") yield* readJson(answer);
    else yield* readTaggedValue(answer, tags, typesOf(tool, fields.key, fields.isString));
  }
  emit("}");
}

function typesOf(tool: PlannedTool, key: string, isString: string | undefined): Set<JsonType> {
  if (isString === "true") return new Set(["string"]);
  const types = new Set(tool.types?.declared.get(key) ?? tool.types?.other);
  if (isString === "false") types.delete("string");
  return types;
}

/** The schema gives the type. Only where it allows a string and something else does the look decide. */
function* readTaggedValue(answer: Answer, tags: Tags, types: ReadonlySet<JsonType>): Reading {
  const { cursor, arguments: emit } = answer;
  const closes = [tags.close, tags.close.trim()];
  const first = yield* cursor.peek();
  if (types.has("string") && ![...types].some((type) => FIRST_CHARACTERS[type].includes(first))) {
    return yield* readBareString(answer, closes);
  }
  if (!types.has("string") && "{[".includes(first)) {
    yield* readJson(answer);
    yield* cursor.through(closes);
    return;
  }
  const text = yield* cursor.through(closes);
  if (text !== undefined) emit(asJson(text, types));
}

function asJson(text: string, types: ReadonlySet<JsonType>): string {
  const trimmed = text.trim();
  const json = PYTHON_WORDS.has(trimmed) ? String(PYTHON_WORDS.get(trimmed)) : trimmed;
  try {
    const type = typeOfValue(JSON.parse(json));
    const allowed = types.has(type) || (type === "integer" && types.has("number"));
    // The text itself, since a long integer would not survive being parsed and printed.
    return type !== "string" && allowed ? json : JSON.stringify(text);
  } catch {
    return JSON.stringify(text);
  }
}
