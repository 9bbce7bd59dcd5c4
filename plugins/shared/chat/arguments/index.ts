import type { ToolFormat } from "../formats/types.ts";
import { FREE_JSON, TEMPLATE_JSON } from "../grammar/notations.ts";
import { GEMMA_ARGUMENTS } from "./gemma.ts";
import { NESTED_TAGS } from "./nested-tags.ts";
import { readValue } from "./read-values.ts";
import { type ArgumentSyntax, objectSyntax } from "./syntax.ts";
import { taggedSyntax } from "./tags.ts";

const SYNTAXES = {
  json: objectSyntax(TEMPLATE_JSON, readValue),
  "free-json": objectSyntax(FREE_JSON, readValue),
  gemma: GEMMA_ARGUMENTS,
  "nested-tags": NESTED_TAGS,
};

export function syntaxOf(given: ToolFormat["arguments"]): ArgumentSyntax {
  return typeof given === "string" ? SYNTAXES[given] : taggedSyntax(given);
}
