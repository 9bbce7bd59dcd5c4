interface RawNumber {
  rawJSON: string;
}

/** Both runtimes have these, and TypeScript's library does not yet. */
const json = JSON as JSON & { rawJSON(text: string): RawNumber; isRawJSON(value: unknown): boolean };

/** A string, and the colon after it if it is a key. */
const STRING = /"[^"\\]*(?:\\.[^"\\]*)*"(\s*:)?/g;

export function isRawNumber(value: unknown): value is RawNumber {
  return json.isRawJSON(value);
}

/**
 * Like `JSON.parse`, but writing the value out again gives the same numbers, and keys in the same order.
 * A number that JavaScript would spell otherwise becomes raw JSON.
 */
export function parseExactly(text: string): unknown {
  // Objects put keys such as "2" first, so those are read under another name.
  const renames = /"\d+"\s*:/.test(text);
  if (renames) JSON.parse(text);
  const source = renames ? text.replace(STRING, (all, colon) => (colon ? `"_${all.slice(1)}` : all)) : text;
  return JSON.parse(source, (_, value: unknown, context?: { source?: string }) => {
    if (typeof value === "number" && context?.source && context.source !== String(value)) {
      return json.rawJSON(context.source);
    }
    if (!renames || typeof value !== "object" || value === null || Array.isArray(value)) return value;
    const entries = Object.entries(value).map(([key, item]) => [key.slice(1), item] as const);
    return new Proxy(Object.fromEntries(entries), { ownKeys: () => entries.map(([key]) => key) });
  });
}
