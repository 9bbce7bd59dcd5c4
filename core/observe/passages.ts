export interface Passage {
  role: string;
  text: string;
}

/** Beyond what any API nests its content. */
const MAX_DEPTH = 8;

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null;

/** The prompt of a request in any dialect, for reading. Empty if the body was cut short or holds no prompt. */
export function passagesOf(json: string): Passage[] {
  const body = parse(json);
  if (!isObject(body)) return [];
  const tools = Array.isArray(body.tools) ? body.tools.map(toolName).join(", ") : "";
  const turns = [body.messages ?? body.input ?? []].flat();
  return [
    { role: "tools", text: tools },
    { role: "system", text: textOf(body.system ?? body.instructions) },
    ...(turns.some(isObject) ? turns.map(passageOf) : [{ role: "input", text: textOf(turns) }]),
    ...["prompt", "suffix", "query", "documents"].map((role) => ({ role, text: textOf(body[role]) })),
  ].filter(({ text }) => text !== "");
}

function parse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}

export function indented(json: string): string {
  const value = parse(json);
  return value === undefined ? json : JSON.stringify(value, null, 2);
}

function toolName(tool: unknown): string {
  return isObject(tool)
    ? textOf(isObject(tool.function) ? tool.function.name : (tool.name ?? tool.type))
    : "";
}

function passageOf(turn: unknown): Passage {
  if (!isObject(turn)) return { role: "input", text: textOf(turn) };
  const role = textOf(turn.role ?? turn.type);
  return { role, text: textOf(turn.role ? [turn.content, turn.tool_calls] : turn) };
}

function textOf(value: unknown, depth = 0): string {
  if (!isObject(value)) return String(value ?? "");
  if (depth > MAX_DEPTH) return "…";
  if (Array.isArray(value)) {
    const isTokens = typeof value[0] === "number";
    const parts = value.map((item) => textOf(item, depth + 1));
    return parts.filter(Boolean).join(isTokens ? " " : "\n");
  }
  if (typeof value.type === "string" && value.type.includes("image")) return "[image]";
  const inner = value.text ?? value.thinking ?? value.content ?? value.output;
  return inner === undefined ? JSON.stringify(value.function ?? value) : textOf(inner, depth + 1);
}
