/** Marks a compaction item as Berth's. Its summary is only encoded, so it outlives a restart and suits any model. */
const PREFIX = "berth.1.";

export function packSummary(summary: string): string {
  return PREFIX + Buffer.from(summary).toString("base64url");
}

/** What a model reads in place of the turns that a compaction item stands for. */
export function summaryText(packed: string): string {
  if (!packed.startsWith(PREFIX))
    return "[Another service compacted the conversation up to here, and its summary cannot be read.]";
  const summary = Buffer.from(packed.slice(PREFIX.length), "base64url").toString();
  return `The conversation up to here was shortened. Carry on from this summary of it:\n\n${summary}`;
}
