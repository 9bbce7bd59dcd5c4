import { BerthError, type JsonSchema } from "../../../../sdk/index.ts";
import { checkNesting, isRecord, JSON_TYPES, resolve, typeNamesOf } from "./shape.ts";

type Check = [isValid: (value: unknown) => boolean, wanted: string];

const isSchema = (value: unknown): boolean => isRecord(value) || typeof value === "boolean";
const isSchemaList = (value: unknown): boolean => Array.isArray(value) && value.every(isSchema);

/** Typed languages send null for a keyword that is not set, and PHP and Lua cannot tell `[]` from `{}`. */
function isUnset(value: unknown): value is null | undefined {
  return value === undefined || (typeof value === "object" && Object.keys(value ?? {}).length === 0);
}

function isPattern(value: unknown): boolean {
  if (typeof value !== "string") return false;
  // Python's spellings of a named group and of flags are common in schemas.
  const source = value.replaceAll("(?P<", "(?<").replaceAll(/\(\?P=\w+\)|^\(\?[a-z]+\)/g, "(?:)");
  return ["", "u"].some((flags) => {
    try {
      return new RegExp(source, flags) instanceof RegExp;
    } catch {
      return false;
    }
  });
}

function each(keywords: string, check: Check): [string, Check][] {
  return keywords.split(" ").map((keyword) => [keyword, check]);
}

const ONE_SCHEMA = "additionalProperties additionalItems propertyNames not if then else contains";
const SCHEMA_LISTS = "anyOf oneOf allOf prefixItems";
const SCHEMA_MAPS = "properties patternProperties $defs definitions";

const CHECKS = new Map<string, Check>([
  ...each(ONE_SCHEMA, [isSchema, "a schema"]),
  ...each(SCHEMA_LISTS, [isSchemaList, "a list of schemas"]),
  ...each(SCHEMA_MAPS, [
    (value) => isRecord(value) && Object.values(value).every(isSchema),
    "an object of schemas",
  ]),
  ...each("minLength maxLength minItems maxItems minProperties maxProperties", [
    (value) => Number.isInteger(value) && Number(value) >= 0,
    "a whole number of 0 or more",
  ]),
  ...each("minimum maximum", [Number.isFinite, "a number"]),
  ...each("exclusiveMinimum exclusiveMaximum", [
    (value) => Number.isFinite(value) || typeof value === "boolean",
    "a number",
  ]),
  ...each("$ref format", [(value) => typeof value === "string", "a string"]),
  ["multipleOf", [(value) => typeof value === "number" && value > 0, "a number above 0"]],
  ["items", [(value) => isSchema(value) || isSchemaList(value), "a schema"]],
  ["enum", [Array.isArray, "a list"]],
  ["pattern", [isPattern, "a regular expression"]],
  [
    "required",
    // Draft 3 has a boolean here, and many tools are still written so.
    [
      (value) =>
        typeof value === "boolean" ||
        (Array.isArray(value) && value.every((name) => typeof name === "string")),
      "a list of names",
    ],
  ],
  [
    "type",
    [
      (value) => typeNamesOf(value).every((name) => JSON_TYPES.some((type) => type === name)),
      `one of ${JSON_TYPES.join(", ")}, or a list of those`,
    ],
  ],
]);

const HOLDS_ONE = new Set(`${ONE_SCHEMA} items`.split(" "));
const HOLDS_MANY = new Set(`${SCHEMA_LISTS} ${SCHEMA_MAPS} items`.split(" "));

/**
 * Refuses a schema with a keyword that a grammar would otherwise have to pass over in silence. A tool may
 * have a foreign pattern or a broken reference: its user did not write it, and would lose every other tool.
 */
export function checkSchema(root: JsonSchema, tool?: string): void {
  const subject = tool === undefined ? "The response format's schema" : `The schema of the tool "${tool}"`;
  checkNesting(root, subject);
  const refuse = (path: string, value: unknown, wanted: string): never => {
    const given = JSON.stringify(value);
    const shown = given.length > 60 ? `${given.slice(0, 60)}…` : given;
    throw new BerthError(
      "invalid_request",
      `${subject} is not valid: ${path.slice(-200)} is ${shown}. Make it ${wanted}.`,
    );
  };
  const visit = (schema: unknown, path: string): void => {
    if (!isRecord(schema)) return;
    for (const [keyword, value] of Object.entries(schema)) {
      if (isUnset(value)) continue;
      if (tool !== undefined && (keyword === "pattern" || keyword === "$ref")) continue;
      const [isValid, wanted = ""] = CHECKS.get(keyword) ?? [];
      if (isValid && !isValid(value)) refuse(path + keyword, value, wanted);
      if (keyword === "$ref" && String(value).startsWith("#/") && !isSchema(resolve(String(value), root))) {
        refuse(path + keyword, value, "point to a part of the schema");
      }
      if (HOLDS_ONE.has(keyword) && !Array.isArray(value)) visit(value, `${path}${keyword}.`);
      else if (HOLDS_MANY.has(keyword)) {
        for (const [key, child] of Object.entries(value)) visit(child, `${path}${keyword}.${key}.`);
      }
    }
  };
  visit(root, "");
}
