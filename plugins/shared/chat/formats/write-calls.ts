import { syntaxOf } from "../arguments/index.ts";
import type { TurnCall } from "../prompt/turns.ts";
import { spellOut } from "./patterns.ts";
import type { ToolFormat } from "./types.ts";

/** Calls as the model would have written them. `mark` is applied to all text that came from the request. */
export function writeCalls(
  format: ToolFormat,
  calls: readonly TurnCall[],
  mark: (text: string) => string,
): string {
  const { open = "", head, tail = "", separator = "\n", close = "" } = format;
  const written = calls.map((call, index) => {
    const fields = { name: mark(call.name), id: mark(call.id), index: String(index) };
    return (
      spellOut(head, fields) + syntaxOf(format.arguments).write(call.arguments, mark) + spellOut(tail, fields)
    );
  });
  return spellOut(open) + written.join(spellOut(separator)) + spellOut(close);
}
