import * as v from "valibot";
import { BerthError } from "../../../spec/errors.ts";
import { parseAs } from "../../../spec/parse.ts";
import { formatBytes } from "../../../spec/units.ts";
import { TransientError, waitAskedBy } from "./retry.ts";
import type { HttpResponse } from "./types.ts";

/** A page of a thousand files or search results is under 1 MiB. */
const MAX_JSON_BYTES = 16 << 20;
const MAX_EXPLANATION_BYTES = 64 << 10;
const MAX_EXPLANATION_CHARACTERS = 500;

export async function readBytes(
  response: Pick<HttpResponse, "url" | "body">,
  limit: number,
  subject: string,
): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of response.body) {
    size += chunk.length;
    if (size > limit) {
      const message = `The ${subject} from ${response.url.host} is over the limit of ${formatBytes(limit)}.`;
      throw new BerthError("too_large", message);
    }
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

export async function readJson<Schema extends v.GenericSchema>(
  response: HttpResponse,
  schema: Schema,
  subject: string,
): Promise<v.InferOutput<Schema>> {
  const value = jsonOrUndefined(await readBytes(response, MAX_JSON_BYTES, subject));
  const source = `${subject} from ${response.url.host}`;
  if (value === undefined) throw new BerthError("transfer_failed", `The ${source} is not JSON.`);
  return parseAs(schema, value, source, "transfer_failed");
}

/** The address in a `Link` header's `next`, as it is written. */
export function nextPageOf(response: HttpResponse): string | undefined {
  return /<([^>]*)>\s*;\s*rel="?next/.exec(response.header("link") ?? "")?.[1];
}

/** The parser's own error is dropped, since it quotes text that may be secret. */
export function jsonOrUndefined(text: Buffer | string): unknown {
  try {
    return JSON.parse(text.toString().replace(/^\uFEFF/, ""));
  } catch {
    return undefined;
  }
}

const Complaint = v.object({ message: v.optional(v.string(), ""), detail: v.optional(v.unknown()) });
const Explanation = v.union([
  v.pipe(
    v.object({ errors: v.array(Complaint) }),
    v.transform(({ errors }) => errors.map(wordsOf).join("; ")),
  ),
  v.pipe(
    v.object({ error: v.string() }),
    v.transform(({ error }) => error),
  ),
  v.pipe(
    v.object({ details: v.string() }),
    v.transform(({ details }) => details),
  ),
  v.pipe(Complaint, v.transform(wordsOf)),
]);

function wordsOf({ message, detail }: v.InferOutput<typeof Complaint>): string {
  return [...new Set([message, typeof detail === "string" ? detail : ""])].filter(Boolean).join(": ");
}

/** Words the refusals that mean something to the caller, by status. `reason` is the server's own, or empty. */
export type StatusWordings = Partial<Record<number, (reason: string) => BerthError>>;

/** A server's reason, to follow a clause of ours. */
export function quoted(reason: string): string {
  return reason && ` (${reason})`;
}

/** An answer that will be the same if the request is sent again. */
export class RefusedError extends BerthError {}

/** Passes a 2xx through, and turns any other answer into an error that says whether to retry. */
export async function expectSuccess(
  response: HttpResponse,
  refusals: StatusWordings = {},
): Promise<HttpResponse> {
  const { status, url } = response;
  if (status >= 200 && status < 300) return response;
  const reason = await reasonOf(response);
  const refusal = refusals[status];
  if (refusal) throw refusal(reason);
  const message = `${url.host} answered ${status}${quoted(reason)}`;
  if (![408, 429].includes(status) && (status < 500 || status === 501)) {
    throw new RefusedError("transfer_failed", `${message}.`);
  }
  throw new TransientError(message, { rateLimited: status === 429, retryAfterMs: waitAskedBy(response) });
}

/** Registries and hubs explain in JSON, in plain text or in a header, and object stores in XML. */
async function reasonOf(response: HttpResponse): Promise<string> {
  const body = String(await readBytes(response, MAX_EXPLANATION_BYTES, "error").catch(() => "")).trim();
  const parsed = v.safeParse(Explanation, jsonOrUndefined(body));
  const markup = /<(?:Message|title)>([^<]*)</.exec(body)?.[1];
  const text = parsed.success ? parsed.output : /^[<{[]/.test(body) ? markup : body;
  return (text || response.header("x-error-message") || "")
    .replace(/\b(Bearer|Basic) \S{8,}/g, "$1 …")
    .replace(/[\s\p{Cc}]+/gu, " ")
    .trim()
    .slice(0, MAX_EXPLANATION_CHARACTERS);
}
