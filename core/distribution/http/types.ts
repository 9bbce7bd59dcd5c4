import type { LookupAddress } from "node:dns";

export interface HttpRequest {
  method?: "GET" | "HEAD" | "POST" | "PUT" | "PATCH";
  url: URL;
  /** Names are in lower case. */
  headers?: Record<string, string>;
  /** A stream is given as a function, since a redirect or a new token sends it again. */
  body?: string | Uint8Array | (() => AsyncIterable<Uint8Array>);
  /** How long the server may think before it answers, if longer than the stall limit. */
  patienceMs?: number;
  /** A redirect to an address that it refuses is the answer. Left out, all are followed. */
  follows?(url: URL): boolean;
  signal: AbortSignal;
}

export interface HttpResponse {
  /** Where the answer came from, after any redirects. */
  url: URL;
  status: number;
  header(name: string): string | undefined;
  /** Must be read or discarded. */
  body: AsyncIterable<Uint8Array>;
  discard(): void;
}

/** Each layer (transport, redirects, auth) takes one of these and gives another. */
export type Send = (request: HttpRequest) => Promise<HttpResponse>;

export type Resolver = (hostname: string) => Promise<LookupAddress[]>;
