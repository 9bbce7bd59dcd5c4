interface DenoAddress {
  hostname?: string;
  port?: number;
}

/** The few parts of Deno's global that we use. */
export interface DenoRuntime {
  serve(
    options: Record<string, unknown>,
    handler: (request: Request, info: { remoteAddr: DenoAddress }) => Promise<Response>,
  ): { addr: DenoAddress; finished: Promise<void>; shutdown(): Promise<void> };
  upgradeWebSocket(request: Request): { socket: WebSocket; response: Response };
  createHttpClient(options: Record<string, unknown>): unknown;
  dlopen<Name extends string>(
    library: string,
    symbols: Record<Name, { parameters: readonly string[]; result: string }>,
  ): { symbols: Record<Name, (...args: bigint[]) => unknown> };
  UnsafePointer: { of(bytes: Uint8Array): unknown; value(pointer: unknown): bigint };
  UnsafePointerView: new (pointer: unknown) => { getInt32(): number };
}

/** Undefined under Bun. */
export const deno: DenoRuntime | undefined = (globalThis as { Deno?: DenoRuntime }).Deno;
