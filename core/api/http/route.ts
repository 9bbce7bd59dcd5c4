import type * as v from "valibot";
import type { BerthError } from "../../../spec/errors.ts";
import type { Inference } from "../../scheduler/types.ts";
import type { Services } from "../../services.ts";
import type { ApiKey } from "../../store/api-keys.ts";
import type { Peer } from "../access/peer.ts";

/**
 * `public` needs no key, `inference` runs and lists models, and `admin` also changes or watches the daemon.
 * `node` stands apart: it is for another machine that takes this one's orders.
 */
export type Scope = "public" | "inference" | "admin" | "node";

export interface Caller extends Pick<ApiKey, "models" | "tokensPerDay"> {
  /** The name of its API key, if it sent one. */
  keyName?: string;
  /** Keeps one key's cached prompts and stored responses from every other's. Empty without a key. */
  cacheScope: string;
  scope: Scope;
}

/** One API's way of wording failures. The app calls it for anything that a handler or a guard throws. */
export interface Dialect {
  name: "openai" | "anthropic" | "ollama" | "runner";
  errorResponse(error: BerthError): Response;
}

export interface RouteContext {
  request: Request;
  url: URL;
  params: Readonly<Record<string, string | undefined>>;
  /** Aborts when the client leaves, and only then. */
  signal: AbortSignal;
  requestId: string;
  caller: Caller;
  peer: Peer;
  /** Throws if the caller would now be refused. A stream that stays open asks before each thing that it sends. */
  reauthorize(): Promise<void>;
  services: Services;
  /** Bound to this request: its signal, its caller, its log entry and the `:backend` in its path. */
  inference: Inference;
  /**
   * Reads the body as JSON whatever its content type, within the size and depth limits. Empty means `{}`.
   * Handlers use `withBody`, which also tells the OpenAPI document.
   */
  json<Schema extends v.GenericSchema>(schema: Schema): Promise<v.InferOutput<Schema>>;
}

export interface Handler {
  (context: RouteContext): Response | Promise<Response>;
  body?: v.GenericSchema;
}

/** A handler of a JSON body, which it gets once `schema` has passed it. */
export function withBody<Schema extends v.GenericSchema>(
  schema: Schema,
  handle: (context: RouteContext, body: v.InferOutput<Schema>) => Response | Promise<Response>,
): Handler {
  const handler: Handler = async (context) => handle(context, await context.json(schema));
  handler.body = schema;
  return handler;
}

/** What only the OpenAPI document needs to know of a route. */
export interface RouteNotes {
  /** What each query parameter means. */
  query?: Readonly<Record<string, string>>;
  /** The media type of a body that is not JSON. */
  upload?: string;
}

export interface Route extends RouteNotes {
  /** A GET route answers HEAD too, unless the path has a HEAD route of its own. */
  method: "GET" | "HEAD" | "POST" | "PUT" | "DELETE";
  /** `:name` matches one segment. `*name` matches several, and may be followed by one fixed segment. */
  paths: readonly string[];
  scope: Scope;
  dialect: Dialect;
  summary: string;
  handle: Handler;
  /** The handler behind `handle`, where that loads it on first use. */
  load?(): Promise<Handler>;
}
