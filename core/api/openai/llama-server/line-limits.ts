import type { AnswerPart } from "../../../scheduler/types.ts";

/** How editors keep a suggestion short. 0 turns either off. */
export interface LineLimits {
  /** The answer ends before a line that is indented less. */
  indent: number;
  /** It ends with the first line break after this long. */
  ms: number;
}

/** Ends an answer at its limits. The engine is then stopped, so the figures are those of what had arrived. */
export async function* withinLineLimits(
  parts: AsyncIterable<AnswerPart>,
  limits: LineLimits,
): AsyncGenerator<AnswerPart> {
  const outdented = new RegExp(`(?<=\\n[ \\t]{0,${Math.max(0, limits.indent - 1)}})\\S`);
  const usage = { promptTokens: 0, cachedTokens: 0, completionTokens: 0 };
  const askedAt = performance.now();
  let firstTextAt: number | undefined;
  /** The last line so far, with the break before it. */
  let line = "";
  for await (const part of parts) {
    if (part.type === "start") {
      usage.promptTokens = part.promptTokens ?? 0;
      usage.cachedTokens = part.cachedTokens ?? 0;
    }
    if (part.type !== "text") {
      yield part;
      continue;
    }
    const now = performance.now();
    firstTextAt ??= now;
    usage.completionTokens++;
    const text = line + part.delta;
    const cut = limits.indent > 0 ? text.search(outdented) : -1;
    yield cut < 0 ? part : { ...part, delta: text.slice(line.length, cut) };
    line = text.slice(Math.max(0, text.lastIndexOf("\n")));
    const isLate = limits.ms > 0 && now - firstTextAt > limits.ms && part.delta.includes("\n");
    if (cut < 0 && !isLate) continue;
    const timings = { promptMs: firstTextAt - askedAt, completionMs: now - firstTextAt };
    return yield { type: "finish", reason: "length", usage, timings, loadMs: 0 };
  }
}
