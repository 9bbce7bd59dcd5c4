import type { ResponseObject } from "./encoder.ts";
import type { Item } from "./items.ts";

/** As in Docker Model Runner, but counted from the last use. */
const LIFETIME_MS = 3_600_000;
/** Of JSON, for each caller: a hundred full conversations of 128k tokens. */
const MAX_BYTES = 64 * 2 ** 20;

export interface StoredResponse {
  response: ResponseObject;
  /** All that came before the output, earlier turns included, so it outlives the responses it follows. */
  input: Item[];
}

/** A WebSocket keeps its latest response, so that it can be continued there even with `store: false`. */
export interface SocketMemory {
  latest?: StoredResponse;
}

/** The requests that stand for a WebSocket's messages. */
export const socketTurns = new WeakMap<Request, SocketMemory>();

interface Shelf {
  /** Least recently used first. */
  entries: Map<string, StoredResponse & { bytes: number; usedAt: number }>;
  bytes: number;
}

/** Keeps responses in memory. No caller can see another's, or push them out. */
export class ResponseStorage {
  private readonly shelves = new Map<string, Shelf>();

  constructor(
    private readonly maxBytes = MAX_BYTES,
    private readonly now: () => number = Date.now,
  ) {}

  put(caller: string, stored: StoredResponse): void {
    const shelf = this.shelf(caller);
    const bytes = JSON.stringify(stored).length;
    for (const id of shelf.entries.keys()) {
      if (shelf.bytes + bytes <= this.maxBytes) break;
      remove(shelf, id);
    }
    shelf.entries.set(stored.response.id, { ...stored, bytes, usedAt: this.now() });
    shelf.bytes += bytes;
  }

  get(caller: string, id: string): StoredResponse | undefined {
    const { entries } = this.shelf(caller);
    const entry = entries.get(id);
    if (entry && entries.delete(id)) entries.set(id, { ...entry, usedAt: this.now() });
    return entry;
  }

  /** The items of all the caller's responses, by their own IDs. */
  items(caller: string): Map<string | undefined, Item> {
    const entries = [...this.shelf(caller).entries.values()];
    const items = entries.flatMap(({ response, input }) => [...input, ...response.output]);
    return new Map(items.map((item) => [item.id, item]));
  }

  delete(caller: string, id: string): void {
    remove(this.shelf(caller), id);
  }

  private shelf(caller: string): Shelf {
    for (const shelf of this.shelves.values()) {
      for (const [id, { usedAt }] of shelf.entries) {
        if (this.now() - usedAt < LIFETIME_MS) break;
        remove(shelf, id);
      }
    }
    const shelf = this.shelves.get(caller) ?? { entries: new Map(), bytes: 0 };
    this.shelves.set(caller, shelf);
    return shelf;
  }
}

function remove(shelf: Shelf, id: string): void {
  shelf.bytes -= shelf.entries.get(id)?.bytes ?? 0;
  shelf.entries.delete(id);
}
