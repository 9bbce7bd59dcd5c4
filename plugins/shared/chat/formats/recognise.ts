// Finds a template's format from a call that it rendered. Templates of one format differ in their
// whitespace and in how they print values, and a model writes as its own template does. So those
// details are taken from the rendering, and not from the table.

import { syntaxOf } from "../arguments/index.ts";
import { PYTHON, TEMPLATE_JSON } from "../grammar/notations.ts";
import type { TurnCall } from "../prompt/turns.ts";
import { matchPattern, type PatternFields, spellOut } from "./patterns.ts";
import { TOOL_FORMATS } from "./tool-formats.ts";
import type { ArgumentTags, ToolFormat } from "./types.ts";

/** The format in which `rendered` holds `call`. The call must have two arguments: a number, and then a list. */
export function recogniseFormat(rendered: string, call: TurnCall): ToolFormat | undefined {
  for (const format of TOOL_FORMATS) {
    const beginning = spellOut((format.open ?? "") + format.head)
      .trim()
      .charAt(0);
    for (let at = rendered.indexOf(beginning); at >= 0; at = rendered.indexOf(beginning, at + 1)) {
      const found = asWritten(new Sample(rendered.slice(at)), format, call);
      if (found) return found;
    }
  }
  return undefined;
}

/** Rendered text, which is read from the front. */
class Sample {
  rest: string;
  fields: PatternFields = {};

  constructor(text: string) {
    this.rest = text;
  }

  /** Reads `pattern`, and returns it with the sample's whitespace. Undefined if it does not come next. */
  read(pattern: string): string | undefined {
    const match = matchPattern(this.rest, pattern);
    if (match === undefined || match.left !== undefined) return undefined;
    this.rest = this.rest.slice(match.length);
    this.fields = match.fields;
    return match.spelling;
  }

  gap(): string {
    const gap = this.rest.slice(0, this.rest.length - this.rest.trimStart().length);
    this.rest = this.rest.slice(gap.length);
    return gap;
  }

  /** As `read`, with the whitespace that follows. */
  readWithGap(pattern: string): string | undefined {
    const spelling = this.read(pattern);
    return spelling === undefined ? undefined : spelling + this.gap();
  }
}

function asWritten(sample: Sample, format: ToolFormat, call: TurnCall): ToolFormat | undefined {
  const open = format.open && sample.readWithGap(format.open);
  if (format.open && open === undefined) return undefined;
  const head = sample.readWithGap(format.head);
  if (head === undefined || sample.fields.name !== call.name) return undefined;
  const found =
    typeof format.arguments === "string"
      ? objectAsWritten(sample, format.arguments, call)
      : tagsAsWritten(sample, format.arguments, call);
  if (found === undefined) return undefined;
  const tail = format.tail && sample.read(format.tail);
  return {
    ...format,
    open,
    // The sample begins at the first visible character, so a space in front of that is the table's.
    head: (open ? "" : (/^\s*/.exec(format.head)?.[0] ?? "")) + head,
    arguments: found.arguments,
    tail: tail === undefined ? format.tail : found.beforeTail + tail,
    close: (format.close && sample.read(format.close)) ?? format.close,
  };
}

type Found = { arguments: ToolFormat["arguments"]; beforeTail: string };

function objectAsWritten(
  sample: Sample,
  name: Extract<ToolFormat["arguments"], string>,
  call: TurnCall,
): Found | undefined {
  const expected = syntaxOf(name).write(call.arguments, String);
  const spelling = sample.read(expected);
  if (spelling === undefined) return undefined;
  return { arguments: name === "json" && spelling !== expected ? "free-json" : name, beforeTail: "" };
}

function tagsAsWritten(sample: Sample, tags: ArgumentTags, call: TurnCall): Found | undefined {
  const [number, list] = Object.values(call.arguments);
  const open = sample.readWithGap(tags.open);
  if (open === undefined || !sample.read(String(number))) return undefined;
  const close = sample.read(tags.close);
  const between = sample.readWithGap(tags.separator ?? "");
  if (close === undefined || between === undefined || !sample.readWithGap(tags.open)) return undefined;
  const python = sample.read(TEMPLATE_JSON.write(list))
    ? tags.python
    : Boolean(sample.read(PYTHON.write(list)));
  sample.read(tags.close);
  const last = sample.gap();
  const after = last.startsWith(between) ? between : "";
  const extra = last.slice(after.length);
  return {
    arguments: { ...tags, open, close, after, separator: between.slice(after.length), python },
    // A call with no arguments may lack this whitespace.
    beforeTail: extra && `{?${extra}}`,
  };
}
