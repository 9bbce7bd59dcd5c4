import type { Tool } from "../../../../sdk/index.ts";
import { fill, piecesOf, remainder } from "../formats/patterns.ts";
import { isTagged, type Tags, type ToolFormat } from "../formats/tool-formats.ts";
import type { Plan, PlannedTool } from "../output/plan.ts";
import { cached } from "./cached.ts";
import { textThrough } from "./free-text.ts";
import { inAnyOrder, type Member } from "./members.ts";
import { NOTATIONS, TEMPLATE_JSON } from "./notations.ts";
import { EMPTY, either, literal, type Rules } from "./rules.ts";
import { ANY, type JsonType, type Shape, Shapes } from "./shape.ts";
import { type Branch, oneOf } from "./trie.ts";
import { ValueRules } from "./values.ts";

const FIELD_RULES: Readonly<Record<string, string>> = {
  id: "[a-zA-Z0-9]{9}",
  index: "[0-9]{1,4}",
  key: "[a-zA-Z_] [a-zA-Z0-9_.-]{0,63}",
};

/** Templates that print values as Python does teach the model these spellings. */
export const PYTHON_WORDS: ReadonlyMap<string, boolean | null> = new Map([
  ["True", true],
  ["False", false],
  ["None", null],
]);

function patternRule(pattern: string): string {
  return piecesOf(pattern)
    .map((piece, index) => (index % 2 === 0 ? literal(piece) : (FIELD_RULES[piece] ?? EMPTY)))
    .join(" ");
}

/** A pattern as its fixed beginning, and the rule for the rest of it followed by `after`. */
function branchOf(pattern: string, after: string): Required<Branch> {
  const [text = ""] = piecesOf(pattern);
  return { text, rest: text === pattern ? after : `${patternRule(pattern.slice(text.length))} ${after}` };
}

/** One or more calls, less the text that the model has `seen` to already. Undefined if no call begins so. */
export function callsRule(
  rules: Rules,
  format: ToolFormat,
  { tools, parallel }: Plan,
  seen = "",
): string | undefined {
  const anyCall = (lead: string, written: string): string | undefined => {
    const heads = tools.flatMap(({ name, rule }) => {
      const left = remainder(lead + fill(format.head, { name }), written);
      return left === undefined ? [] : { left, after: `${rule} ${literal(format.tail ?? "")}` };
    });
    if (heads.length === 0) return undefined;
    // A field in front of the name, such as a call's number, is the same for every tool.
    const beforeName = lead + format.head.slice(0, format.head.indexOf("{name}"));
    const shared = /^.*\{index\}/s.exec(remainder(beforeName, written) ?? "")?.[0] ?? "";
    const branches = heads.map(({ left, after }) => branchOf(left.slice(shared.length), after));
    return `${patternRule(shared)} ${oneOf(rules, branches)}`;
  };
  const first = anyCall(format.open ?? "", seen);
  if (first === undefined) return undefined;
  const close = literal(format.close ?? "");
  if (!parallel || format.separator === undefined) return `${first} ${close}`;
  const separator = format.separator.trim() === "" ? '"\\n"?' : literal(format.separator);
  return `${first} (${separator} ${anyCall("", "")})* ${close}`;
}

function argumentShapes({ parameters }: Tool): Shape[] {
  const shapes = new Shapes(parameters).of([parameters]).filter((shape) => shape.types.includes("object"));
  return shapes.length > 0 ? shapes : [ANY];
}

export function argumentTypes(tool: Tool): PlannedTool["types"] {
  const [shapes, within] = [argumentShapes(tool), new Shapes(tool.parameters)];
  const typesOf = (schemas: unknown[][]): JsonType[] => [
    ...new Set(schemas.flatMap((one) => within.of(one)).flatMap((shape) => shape.types)),
  ];
  const members = shapes.flatMap((shape) => shape.propertyNames.map((name) => ({ name, shape })));
  const declared = [...Map.groupBy(members, ({ name }) => name)].map(
    ([name, group]) => [name, typesOf(group.map(({ shape }) => shape.property(name)))] as const,
  );
  return { declared: new Map(declared), other: typesOf(shapes.map((shape) => shape.otherProperty)) };
}

export function argumentsRule(rules: Rules, { arguments: style }: ToolFormat, tool: Tool): string {
  const values = new ValueRules(rules, tool.parameters, isTagged(style) ? TEMPLATE_JSON : NOTATIONS[style]);
  const ruleOf = (shape: Shape): string | undefined =>
    isTagged(style) ? taggedRule(rules, style, values, shape) : values.inAnyOrder(shape);
  const choices = argumentShapes(tool).flatMap((shape) => ruleOf(shape) ?? []);
  return rules.add(choices.length > 0 ? either(choices) : (ruleOf(ANY) ?? EMPTY));
}

function taggedRule(rules: Rules, tags: Tags, values: ValueRules, shape: Shape): string | undefined {
  const spellingsOf = cached((shapes: Shape[]) => taggedValues(rules, tags, values, shapes));
  const memberOf = (key: string | undefined, schemas: unknown[]): Required<Branch> | undefined => {
    const { bare, json } = spellingsOf(values.shapes.of(schemas));
    const open = fill(tags.open, { key });
    const [text = ""] = piecesOf(open);
    const choices = [bare, json].flatMap((value, index) =>
      value
        ? `${patternRule(fill(open.slice(text.length), { isString: String(index === 0) }))} ${value}`
        : [],
    );
    return choices.length > 0
      ? { text, rest: rules.add(`${either(choices)} ${literal(tags.after ?? "")}`) }
      : undefined;
  };
  const { propertyNames, required } = shape;
  if (!values.canHold(propertyNames)) return undefined;
  const members = propertyNames.flatMap((name): Member[] => {
    const member = memberOf(name, shape.property(name));
    return member ? [{ ...member, required: required.has(name) }] : [];
  });
  const other = shape.takesOtherProperties && memberOf(undefined, shape.all("additionalProperties"));
  const extra = other ? oneOf(rules, [other]) : undefined;
  return inAnyOrder(rules, { members, extra, separator: literal(tags.separator ?? "") });
}

/** An argument's value with its closing tag: as a bare string, and as JSON. */
function taggedValues(
  rules: Rules,
  tags: Tags,
  values: ValueRules,
  shapes: Shape[],
): { bare?: string; json?: string } {
  if (tags.close === "") return { json: values.choice(shapes) };
  const close = literal(tags.close);
  const listed = shapes.flatMap((shape) => shape.values ?? []).filter((value) => typeof value === "string");
  const anyText = shapes.some((shape) => !shape.values && shape.types.includes("string"));
  const strings =
    listed.length > 0
      ? `${oneOf(
          rules,
          listed.map((text) => ({ text })),
        )} ${close}`
      : undefined;
  const words = [...PYTHON_WORDS].flatMap(([word, value]) =>
    shapes.some(
      (shape) => shape.values?.includes(value) ?? shape.types.includes(value === null ? "null" : "boolean"),
    )
      ? literal(word)
      : [],
  );
  const json = values.choice(shapes, "string");
  return {
    bare: anyText ? textThrough(rules, tags.close.trim()) : strings,
    json: json && `${either([json, ...words])} ${close}`,
  };
}
