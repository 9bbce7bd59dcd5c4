import { BerthError, type JsonSchema, type Tool } from "../../../../sdk/index.ts";
import { syntaxOf } from "../arguments/index.ts";
import type { ToolFormat } from "../formats/types.ts";
import type { AnswerPlan } from "../output/plan.ts";
import { FREE_JSON } from "./notations.ts";
import { Rules } from "./rules.ts";
import { ValueRules } from "./values.ts";

/** Turns a request's schemas into rules, from which a grammar for any point of the answer is quick to make. */
export function compileSchemas(
  schema: JsonSchema | undefined,
  tools: readonly Tool[],
  format: ToolFormat | undefined,
): Pick<AnswerPlan, "schema" | "tools" | "rules"> {
  const rules = new Rules();
  const syntax = syntaxOf(format?.arguments ?? "json");
  return {
    schema: schema && schemaRule(rules, schema),
    tools: tools.map(({ name, parameters }) => ({
      name,
      rule: syntax.rule(rules, parameters),
      types: syntax.types?.(parameters),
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
