import { NOTATIONS, TEMPLATE_JSON } from "../grammar/notations.ts";
import { fill } from "./patterns.ts";
import { isTagged, type ToolFormat } from "./tool-formats.ts";

export interface Call {
  id: string;
  name: string;
  arguments: Readonly<Record<string, unknown>>;
}

type Mark = (text: string) => string;

/** One call up to the end of its arguments. `mark` is applied to all that came from the request. */
export function writeCallBody(format: ToolFormat, call: Call, index: number, mark: Mark): string {
  const head = fill(format.head, { name: mark(call.name), id: mark(call.id), index: String(index) });
  const style = format.arguments;
  if (!isTagged(style)) return head + mark(NOTATIONS[style].write(call.arguments));
  const members = Object.entries(call.arguments).map(([key, value]) => {
    const bare = typeof value === "string" && style.close !== "";
    const open = fill(style.open, { key: mark(key), isString: String(bare) });
    return open + mark(bare ? value : TEMPLATE_JSON.write(value)) + style.close + (style.after ?? "");
  });
  return head + members.join(style.separator ?? "");
}

/** Calls as the model would have written them. */
export function writeCalls(format: ToolFormat, calls: readonly Call[], mark: Mark): string {
  const written = calls.map((call, index) => writeCallBody(format, call, index, mark) + (format.tail ?? ""));
  return (format.open ?? "") + written.join(format.separator ?? "\n") + (format.close ?? "");
}
