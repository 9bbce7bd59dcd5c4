import { BerthError, messageOf } from "../../../spec/errors.ts";
import { formatBytes } from "../../../spec/units.ts";
import { orSilence } from "./stream.ts";
import { rememberSources } from "./verbatim-json.ts";

/** Room for a million-token prompt and a few dozen photographs. */
export const MAX_JSON_BYTES = 64 * 1024 * 1024;
/** Far deeper than any tool schema, and far short of the stack. */
const MAX_JSON_DEPTH = 128;

/** For a client's silence. Clients and proxies close an unused connection sooner themselves. */
export const IDLE_SECONDS = 120;

export async function readBodyText(request: Request, idleSeconds = IDLE_SECONDS): Promise<string> {
  const chunks = await Array.fromAsync(bodyChunks(request, MAX_JSON_BYTES, "a JSON body", idleSeconds));
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(Buffer.concat(chunks));
  } catch {
    throw new BerthError("invalid_request", "The request body is not UTF-8. Send JSON encoded as UTF-8.");
  }
}

/** A request's body as it arrives. It fails if that stalls, or passes the limit for its `kind`. */
export async function* bodyChunks(
  request: Request,
  maxBytes: number,
  kind: string,
  seconds = IDLE_SECONDS,
): AsyncGenerator<Uint8Array> {
  const tooLarge = (): BerthError =>
    new BerthError(
      "too_large",
      `The request is too large: the limit for ${kind} is ${formatBytes(maxBytes)}.`,
    );
  if (Number(request.headers.get("content-length")) > maxBytes) throw tooLarge();
  const reader = request.body?.getReader();
  let size = 0;
  while (reader) {
    const step = await orSilence(reader.read(), seconds * 1000);
    if (!step)
      throw new BerthError(
        "invalid_request",
        `The request's body stopped arriving for ${seconds} s. Send it again.`,
      );
    if (step.done) return;
    size += step.value.length;
    if (size > maxBytes) throw tooLarge();
    yield step.value;
  }
}

export function parseJsonBody(text: string): unknown {
  if (text.trim() === "") return {};
  checkDepth(text);
  try {
    const body: unknown = JSON.parse(text);
    rememberSources(text, body);
    return body;
  } catch (error) {
    throw new BerthError(
      "invalid_request",
      `The request body is not valid JSON: ${messageOf(error).slice(0, 200)}`,
    );
  }
}

function checkDepth(text: string): void {
  let depth = 0;
  let inString = false;
  for (let index = 0; index < text.length; index++) {
    const character = text[index];
    if (character === '"') inString = !inString;
    else if (inString) index += character === "\\" ? 1 : 0;
    else if (character === "]" || character === "}") depth--;
    else if ((character === "[" || character === "{") && ++depth > MAX_JSON_DEPTH) {
      throw new BerthError(
        "invalid_request",
        `The request's JSON is nested deeper than the limit of ${MAX_JSON_DEPTH} levels.`,
      );
    }
  }
}
