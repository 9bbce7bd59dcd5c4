import { BerthError } from "../../spec/errors.ts";
import { ERROR_CODE_HEADER, isErrorCode } from "../api/http/status.ts";

export interface CallOptions {
  /** Sent as JSON. */
  json?: unknown;
  body?: BodyInit;
  headers?: Record<string, string>;
  signal?: AbortSignal;
}

/** Calls Berth's HTTP API, over the network or in this process. */
export class Client {
  constructor(
    /** With no trailing slash. */
    readonly baseUrl: string,
    /** `daemon` runs from this home, and `remote` from another home or machine. */
    readonly kind: "in-process" | "daemon" | "remote",
    private readonly transport: (url: string, init: RequestInit) => Promise<Response>,
    /** The base URL, or `unix:PATH` for a socket. */
    readonly address: string = baseUrl,
  ) {}

  /** Throws the server's own error for any status but 2xx. */
  async send(method: string, path: string, options: CallOptions = {}): Promise<Response> {
    const hasJson = options.json !== undefined;
    const response = await this.transport(this.baseUrl + path, {
      method,
      headers: {
        accept: "application/json",
        ...(hasJson && { "content-type": "application/json" }),
        ...options.headers,
      },
      body: hasJson ? JSON.stringify(options.json) : options.body,
      signal: options.signal,
    });
    if (response.ok) return response;
    const code = response.headers.get(ERROR_CODE_HEADER) ?? "";
    const fallback = response.status === 404 ? "not_found" : "internal";
    const retryAfterSeconds = Number(response.headers.get("retry-after"));
    const details = retryAfterSeconds > 0 ? { retryAfterSeconds } : undefined;
    throw new BerthError(isErrorCode(code) ? code : fallback, await errorText(response), { details });
  }

  async json<T>(method: string, path: string, options?: CallOptions): Promise<T> {
    return (await (await this.send(method, path, options)).json()) as T;
  }

  /** The non-empty lines of a streamed answer. */
  async *lines(method: string, path: string, options?: CallOptions): AsyncGenerator<string> {
    const response = await this.send(method, path, options);
    const decoder = new TextDecoder();
    let unfinished = "";
    try {
      for await (const chunk of response.body ?? []) {
        const lines = (unfinished + decoder.decode(chunk, { stream: true })).split("\n");
        unfinished = lines.pop() ?? "";
        yield* lines.filter((line) => line !== "");
      }
    } catch (cause) {
      options?.signal?.throwIfAborted();
      const message = `The connection to Berth at ${this.address} broke. "berth logs" may say why.`;
      throw new BerthError("transfer_failed", message, { cause });
    }
    if (unfinished !== "") yield unfinished;
  }

  /** The JSON of each server-sent event. An event that carries an error is thrown. */
  async *events<T>(method: string, path: string, options: CallOptions = {}): AsyncGenerator<T> {
    const headers = { accept: "text/event-stream", ...options.headers };
    for await (const line of this.lines(method, path, { ...options, headers })) {
      if (!line.startsWith("data: ") || line === "data: [DONE]") continue;
      const event = JSON.parse(line.slice("data: ".length));
      if (event.error?.message) throw new BerthError("engine_failed", event.error.message);
      yield event as T;
    }
  }
}

/** A model name as it goes in a path: its slashes stay. */
export function modelPath(name: string): string {
  return `/models/${name.split("/").map(encodeURIComponent).join("/")}`;
}

async function errorText(response: Response): Promise<string> {
  const text = (await response.text()).trim();
  if (!response.headers.get("content-type")?.includes("json")) return text || `HTTP ${response.status}`;
  try {
    const { error } = JSON.parse(text) as { error?: string | { message?: string } };
    return (typeof error === "string" ? error : error?.message) ?? text;
  } catch {
    return text;
  }
}
