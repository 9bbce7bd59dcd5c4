import { subtle } from "node:crypto";
import { BerthError } from "../../../sdk/index.ts";
import { Mutex } from "../../shared/mutex.ts";
import type { ImageSpan } from "../cache/tokens.ts";
import type { Bitmap } from "./pixels.ts";
import type { EncodedTile, ImageSegment, Projector, Tiles } from "./projector.ts";

/** One tile of an image in a prompt. Most images are one tile. */
export interface PromptImage extends ImageSpan {
  /** Called only if no cache has its cells. */
  encode(): Promise<EncodedTile>;
}

export type Decoder = (base64: string, signal: AbortSignal) => Promise<Bitmap>;

/** An agent sends all its screenshots again with every request. */
const IMAGES_KNOWN = 1024;
/** Scaled images are kept from being checked until being encoded, which they soon are or never. */
const IMAGES_KEPT = 4;

/** Gives images their place in prompts. */
export class Vision implements AsyncDisposable {
  readonly #projector: Projector;
  readonly #decode: Decoder;
  readonly #batchSize: number;
  readonly #mutex = new Mutex();
  /** By hash, oldest first. */
  readonly #parts = new Map<string, ImageSegment[]>();
  readonly #tiles = new Map<string, Tiles>();

  constructor(projector: Projector, decode: Decoder, batchSize: number) {
    this.#projector = projector;
    this.#decode = decode;
    this.#batchSize = batchSize;
  }

  /** The tokens and tiles of an image that begins at the token `start`. A broken one fails here. */
  async place(
    base64: string,
    start: number,
    signal: AbortSignal,
  ): Promise<{ tokens: number[]; images: PromptImage[] }> {
    const digest = Buffer.from(await subtle.digest("SHA-256", Buffer.from(base64, "base64")));
    const hash = digest.toString("hex");
    const parts = this.#parts.get(hash) ?? (await this.#cut(hash, base64, signal)).parts;
    remember(this.#parts, hash, parts, IMAGES_KNOWN);

    const tokens: number[] = [];
    const images: PromptImage[] = [];
    for (const [index, part] of parts.entries()) {
      if ("tokens" in part) tokens.push(...part.tokens);
      else {
        this.#check(part);
        const encode = (): Promise<EncodedTile> => this.#encode(hash, base64, index, signal);
        images.push({ start: start + tokens.length, length: part.cells, positions: part.positions, encode });
        // The whole hash stands in the first eight cells, so no other image can be taken for this one.
        for (let cell = 0; cell < part.cells; cell++)
          tokens.push(~(digest.readUInt32LE((4 * cell) % digest.length) >>> 1));
      }
    }
    return { tokens, images };
  }

  #check({ cells, causal }: { cells: number; causal: boolean }): void {
    if (causal || cells <= this.#batchSize) return;
    const message = `This model reads an image's ${cells} tokens in one step, and its batch size is ${this.#batchSize}.`;
    throw new BerthError(
      "invalid_request",
      `${message} Raise its --batch-size, or lower its --image-max-tokens.`,
    );
  }

  /** It need not wait for another image's encoding. Only keeping the result does, since that frees older tiles. */
  async #cut(hash: string, base64: string, signal: AbortSignal): Promise<Tiles> {
    const tiles = await this.#projector.cut(await this.#decode(base64, signal));
    void this.#mutex.hold(async () => {
      this.#tiles.get(hash)?.[Symbol.dispose]();
      remember(this.#tiles, hash, tiles, IMAGES_KEPT)?.[Symbol.dispose]();
    });
    return tiles;
  }

  #encode(hash: string, base64: string, index: number, signal: AbortSignal): Promise<EncodedTile> {
    return this.#mutex.hold(async () => {
      signal.throwIfAborted();
      return (this.#tiles.get(hash) ?? (await this.#cut(hash, base64, signal))).encode(index);
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    // An abandoned encoding may still be running, and may queue its tiles behind this first turn.
    await this.#mutex.hold(async () => {});
    await this.#mutex.hold(async () => {
      for (const tiles of this.#tiles.values()) tiles[Symbol.dispose]();
      await this.#projector[Symbol.asyncDispose]();
    });
  }
}

/** Makes an entry the newest, and returns the oldest if that no longer fits. */
function remember<Value>(
  map: Map<string, Value>,
  key: string,
  value: Value,
  limit: number,
): Value | undefined {
  map.delete(key);
  map.set(key, value);
  const [oldest] = map;
  if (!oldest || map.size <= limit) return undefined;
  map.delete(oldest[0]);
  return oldest[1];
}
