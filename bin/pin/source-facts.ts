// Names are found in the source's text. Every type, offset and value then comes from the compiler.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { INCLUDES, outputOf } from "./compiler.ts";
import { CONSTANT_PREFIXES, HEADERS, STRUCT_NAMES } from "./wanted.ts";

export interface SourceFacts {
  architectures: string[];
  /** Each struct's fields in order, with their types as koffi names them. */
  structs: Record<string, Record<string, string>>;
  constants: Record<string, Record<string, number>>;
  tensorTypes: Record<number, [name: string, blockElements: number, blockBytes: number]>;
}

/** `field` prints the offset and size too, by which `fieldsOf` notices a field that was missed. */
const PRELUDE = `${INCLUDES}
#define GGML_COMMON_DECL_CPP
#include "ggml-common.h"
template <class T> std::string kind() {
  if constexpr (std::is_same_v<T, const char *>) return "const char *";
  else if constexpr (std::is_pointer_v<T>) return "void *";
  else if constexpr (std::is_array_v<T>) return kind<std::remove_extent_t<T>>() + "[" + std::to_string(std::extent_v<T>) + "]";
  else if constexpr (std::is_same_v<T, bool>) return "bool";
  else if constexpr (std::is_same_v<T, size_t>) return "size_t";
  else if constexpr (std::is_floating_point_v<T>) return sizeof(T) == 4 ? "float" : "double";
  else if constexpr (std::is_class_v<T>) return "struct";
  else return (std::is_unsigned_v<T> ? "uint" : "int") + std::to_string(8 * sizeof(T)) + "_t";
}
template <class T> void field(const char *owner, const char *name, size_t offset) {
  printf("field\\t%s\\t%s\\t%s\\t%zu\\t%zu\\t%zu\\n", owner, name, kind<T>().c_str(), offset, sizeof(T), alignof(T));
}`;

export function readSourceFacts(source: string): SourceFacts {
  const read = (path: string): string =>
    readFileSync(join(source, path), "utf8").replace(/\/\/.*|\/\*[\s\S]*?\*\//g, "");
  const headers = HEADERS.map(read).join("\n");
  const statements = [
    ...STRUCT_NAMES.flatMap((name) => fieldStatements(headers, name)),
    ...constantStatements(headers),
    ...tensorTypeStatements(read("ggml/src/ggml.c")),
  ];
  const rows = outputOf(source, `${PRELUDE}\nint main() {\n${statements.join("\n")}\n}`)
    .split("\n")
    .map((line) => line.split("\t"));
  const rowsOf = (...start: string[]): string[][] =>
    rows.filter((row) => start.every((word, at) => row[at] === word)).map((row) => row.slice(start.length));

  const [, table = ""] = /LLM_ARCH_NAMES = \{(.*?)\n\};/s.exec(read("src/llama-arch.cpp")) ?? [];
  return {
    architectures: [...table.matchAll(/"([\w.-]+)"/g)].map(([, name = ""]) => name).sort(),
    structs: Object.fromEntries(
      STRUCT_NAMES.map((name) => [name, fieldsOf(headers, name, rowsOf("field", name))]),
    ),
    constants: Object.fromEntries(
      CONSTANT_PREFIXES.map((prefix) => [
        prefix,
        Object.fromEntries(rowsOf("constant", prefix).map(([name, value]) => [name, Number(value)])),
      ]),
    ),
    tensorTypes: Object.fromEntries(
      rowsOf("tensor").map(([id, name, elements, bytes]) => [id, [name, Number(elements), Number(bytes)]]),
    ),
  };
}

function bodyOf(headers: string, struct: string): string {
  const body = new RegExp(`struct ${struct} \\{((?:[^{}]|\\{[^{}]*\\})*)\\}`).exec(headers)?.[1];
  if (body === undefined)
    throw new Error(`The struct ${struct} is gone. Mend bin/pin/wanted.ts and its users.`);
  return body;
}

function fieldStatements(headers: string, struct: string): string[] {
  // A union stands as its last member, which in llama.cpp is the largest. `fieldsOf` notices if it is not.
  const body = bodyOf(headers, struct).replace(/union \{[^}]*?([^;{}]*);\s*\}/g, "$1");
  const names = body.split(";").flatMap((declaration) => {
    const name = /\(\*(\w+)\)/.exec(declaration) ?? /(\w+)\s*(\[.*\])?\s*$/.exec(declaration);
    return name?.[1] ?? [];
  });
  return [
    ...names.map(
      (name) => `field<decltype(${struct}::${name})>("${struct}", "${name}", offsetof(${struct}, ${name}));`,
    ),
    `printf("field\\t${struct}\\t\\t\\t%zu\\t0\\t%zu\\n", sizeof(${struct}), alignof(${struct}));`,
  ];
}

/** The last row has no name, and stands at the struct's end. */
function fieldsOf(headers: string, struct: string, rows: string[][]): Record<string, string> {
  const fields: Record<string, string> = {};
  const body = bodyOf(headers, struct);
  let end = 0;
  for (const [name = "", kind = "", offset, size, alignment] of rows) {
    // A union's last member may be less strictly aligned than the union, so its padding becomes a field.
    const gap = Number(offset) - Math.ceil(end / Number(alignment)) * Number(alignment);
    if (gap !== 0 && !new RegExp(`\\b${name}\\b[^;]*;\\s*\\}`).test(body))
      throw new Error(`${struct} has a member before ${name || "its end"} that bin/pin cannot read.`);
    if (gap !== 0) fields[`before_${name}`] = `uint8_t[${gap}]`;
    if (name)
      fields[name] = kind === "struct" ? (new RegExp(`(\\w+)\\s+${name};`).exec(body)?.[1] ?? "") : kind;
    end = Number(offset) + Number(size);
  }
  return fields;
}

function constantStatements(headers: string): string[] {
  const names = headers.matchAll(/^\s*(?:#define\s+([A-Z0-9_]+)\s+\d|([A-Z0-9_]+)\s*(?:=|,|$))/gm);
  return [...new Set([...names].map(([, macro, member]) => macro ?? member ?? ""))].flatMap((name) => {
    const prefix = CONSTANT_PREFIXES.findLast((candidate) => name.startsWith(candidate));
    if (prefix === undefined) return [];
    return `printf("constant\\t${prefix}\\t${name.slice(prefix.length).toLowerCase()}\\t%ld\\n", (long) ${name});`;
  });
}

function tensorTypeStatements(ggml: string): string[] {
  const traits =
    /\[GGML_TYPE_(?!COUNT)(\w+)\] = \{[^}]*?\.blck_size\s*= ([^,]+),[^}]*?\.type_size\s*= ([^,]+),/g;
  return [...ggml.matchAll(traits)].map(
    ([, name, elements, bytes]) =>
      `printf("tensor\\t%d\\t${name}\\t%d\\t%d\\n", GGML_TYPE_${name}, (int) (${elements}), (int) (${bytes}));`,
  );
}
