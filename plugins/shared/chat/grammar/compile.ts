import { BerthError, type JsonSchema, type Tool } from "../../../../sdk/index.ts";
import { isTagged, type ToolFormat } from "../formats/tool-formats.ts";
import type { Plan } from "../output/plan.ts";
import { argumentsRule, argumentTypes } from "./calls.ts";
import { FREE_JSON } from "./notations.ts";
import { Rules } from "./rules.ts";
import { ValueRules } from "./values.ts";

/** Turns a request's schemas into rules, from which a grammar for any point of the answer is quick to make. */
export function compileSchemas(
  schema: JsonSchema | undefined,
  tools: readonly Tool[],
  format: ToolFormat,
): Pick<Plan, "schema" | "tools" | "rules"> {
  const rules = new Rules();
  return {
    schema: schema && schemaRule(rules, schema),
    tools: tools.map((tool) => ({
      name: tool.name,
      rule: argumentsRule(rules, format, tool),
      types: isTagged(format.arguments) ? argumentTypes(tool) : undefined,
    })),
    rules: rules.toString(),
  };
}

function schemaRule(rules: Rules, schema: JsonSchema): string {
  const values = new ValueRules(rules, schema, FREE_JSON);
  const rule = values.choice(values.shapes.of([schema]));
  if (rule !== undefined) return rule;
  throw new BerthError(
    "invalid_request",
    "No value can meet the response format's schema. Check its types, bounds and enums for a contradiction.",
  );
}
