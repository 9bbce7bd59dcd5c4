import { BerthError } from "../../../sdk/index.ts";
import type { Library } from "../native/library.ts";
import { Pages } from "../native/pages.ts";
import type { Disk } from "./disk.ts";
import { nameOf, type Piece, type PieceKey, PieceMatch, shortHash } from "./pieces.ts";

/** How far the files may pass their cap in the middle of a long write. */
const CAP_CHECK_BYTES = 256 * 1024 ** 2;

/** Headers are read many at a time, since each read may wait for a step and a full cache has hundreds of files. */
const HEADERS_AT_ONCE = 32;

export interface ScratchPages extends Disposable {
  pages: Pages;
}

export function warn(what: string, error: unknown): void {
  console.error(`Prompt cache: ${what}: ${BerthError.from(error).message}`);
}

/** Pieces of state in RAM, within a budget, and on disk. Any trouble here is logged, and is a miss. */
export class PieceStore {
  readonly disk: Disk | undefined;
  readonly #library: Library;
  readonly #budget: number;
  readonly #identity: string;
  readonly #pieces = new Map<string, Piece>();
  /** Files that could not be read, or deleted. */
  readonly #unusable = new Set<string>();
  readonly #touched = new Set<Piece>();
  #scratchBytes = 0;
  #writing: Promise<void> | undefined;

  /** `identity` holds everything but the tokens and the scope that a state depends on. */
  constructor(library: Library, budget: number, disk: Disk | undefined, identity: unknown) {
    this.#library = library;
    this.#budget = budget;
    this.disk = disk;
    this.#identity = shortHash(JSON.stringify(identity), 12);
  }

  /** How the names of one API key's files begin. The daemon finds a revoked key's files by the first part. */
  scopeOf(scope: string | undefined): string {
    return `${shortHash(scope ?? "", 16)}-${this.#identity}`;
  }

  /** Catches up with the files that there are now. */
  async refresh(scope: string): Promise<void> {
    const { disk } = this;
    if (!disk) return;
    const names = disk.names(scope);
    for (const piece of this.#in(scope)) {
      if (piece.onDisk && !names.has(piece.name)) this.#lose(piece);
      else if (piece.onDisk) names.delete(piece.name);
    }
    const unknown = [...names]
      .filter((name) => !this.#pieces.has(name) && !this.#unusable.has(name))
      .values();
    const describeEach = async (): Promise<void> => {
      for (const name of unknown) {
        const piece = await disk.describe(name, scope).catch((error: unknown) => this.#discard(name, error));
        if (piece && !this.#pieces.has(name)) this.#pieces.set(name, piece);
      }
    };
    await Promise.all(Array.from({ length: HEADERS_AT_ONCE }, describeEach));
  }

  match(scope: string, prompt: readonly number[]): PieceMatch {
    return new PieceMatch(this.#in(scope), prompt);
  }

  #in(scope: string): Piece[] {
    return [...this.#pieces.values()].filter((piece) => piece.scope === scope);
  }

  add(key: PieceKey, data: Uint8Array): Piece {
    const name = nameOf(key);
    const fresh = { ...key, name, bytes: data.length, onDisk: false, write: "never", readers: 0 } as const;
    const piece: Piece = this.#pieces.get(name) ?? { ...fresh, usedAt: 0, data };
    this.#pieces.set(name, piece);
    this.touch([piece]);
    return piece;
  }

  /** A piece is no use without those before it, so they count as a little newer. */
  touch(pieces: readonly Piece[]): void {
    const now = Date.now();
    for (const piece of pieces) {
      piece.usedAt = now - piece.start / 100_000;
      if (piece.onDisk) this.#touched.add(piece);
    }
  }

  /** A piece's data until disposal, or undefined if it is no longer to be had. */
  async open(piece: Piece): Promise<({ data: Uint8Array } & Disposable) | undefined> {
    if (piece.data) {
      piece.readers++;
      return { data: piece.data, [Symbol.dispose]: () => void piece.readers-- };
    }
    try {
      const data = piece.onDisk ? await this.disk?.read(piece) : undefined;
      if (data) return { data, [Symbol.dispose]: () => release(data) };
    } catch (error) {
      await this.#discard(piece.name, error);
    }
    this.#lose(piece);
    return undefined;
  }

  /** Deletes a piece that llama.cpp refused to load. */
  reject(piece: Piece): Promise<void> {
    this.#pieces.delete(piece.name);
    return this.#discard(piece.name, new Error("llama.cpp refused it"));
  }

  async #discard(name: string, error: unknown): Promise<void> {
    warn(`dropped the entry ${name}`, error);
    this.#unusable.add(name);
    await this.disk?.remove(name);
  }

  #lose(piece: Piece): void {
    piece.onDisk = false;
    if (!piece.data) this.#pieces.delete(piece.name);
  }

  dropFromRam(piece: Piece): void {
    if (piece.data && piece.readers === 0) release(piece.data);
    piece.data = undefined;
    if (!piece.onDisk) this.#pieces.delete(piece.name);
  }

  /** Whether `scratch` would be in RAM. The other half of the budget is for the pieces cut from it. */
  hasRoomFor(bytes: number): boolean {
    return this.#scratchBytes + bytes <= this.#budget / 2;
  }

  /** Memory for a whole state on its way in or out. Past the budget, a nameless file backs it. */
  async scratch(bytes: number): Promise<ScratchPages | undefined> {
    try {
      const counted = this.hasRoomFor(bytes) ? bytes : 0;
      const pages = counted ? new Pages(this.#library, bytes) : await this.#backedPages(bytes);
      this.#scratchBytes += counted;
      this.tidy();
      const dispose = (): void => {
        pages[Symbol.dispose]();
        this.#scratchBytes -= counted;
      };
      return { pages, [Symbol.dispose]: dispose };
    } catch (error) {
      warn(`could not move a state of ${bytes} bytes`, error);
      return undefined;
    }
  }

  async #backedPages(bytes: number): Promise<Pages> {
    if (!this.disk) throw new Error("it is over the RAM cache's size, and the disk cache is off");
    await using file = await this.disk.namelessFile(bytes);
    return new Pages(this.#library, bytes, { file: file.fd });
  }

  /** Brings RAM within the budget, and starts writing what is due. */
  tidy(): void {
    this.#evict();
    if (!this.disk || (this.#touched.size === 0 && !this.#nextToWrite())) return;
    this.#writing ??= this.#writeDue(this.disk)
      .catch((error: unknown) => warn("could not keep to its cap", error))
      .finally(() => {
        this.#writing = undefined;
        this.tidy();
      });
  }

  /** Tidies, and if RAM is still over the budget, waits for the writes that will free some. */
  async makeRoom(): Promise<void> {
    this.tidy();
    if (this.#excess() > 0) await this.#writing;
  }

  #held(): Piece[] {
    return [...this.#pieces.values()].filter(({ data }) => data);
  }

  #excess(): number {
    return this.#held().reduce((sum, { bytes }) => sum + bytes, this.#scratchBytes - this.#budget);
  }

  #evict(): void {
    let excess = this.#excess();
    if (excess <= 0) return;
    const oldestFirst = this.#held().sort((a, b) => a.usedAt - b.usedAt);
    // Two checkpoints stay, one for a shared system prompt and one for the latest turn, however large they are.
    const kept = [true, false].map((lasting) =>
      oldestFirst.findLast((piece) => piece.kind === "checkpoint" && Boolean(piece.lasting) === lasting),
    );
    for (const piece of oldestFirst.sort((a, b) => Number(b.onDisk) - Number(a.onDisk))) {
      if (excess <= 0) return;
      if (kept.includes(piece)) continue;
      excess -= piece.bytes;
      if (this.disk && !piece.onDisk && piece.write !== "never") piece.write = "soon";
      else this.dropFromRam(piece);
    }
  }

  #nextToWrite(): Piece | undefined {
    return this.#held().find(({ write, onDisk }) => write === "soon" && !onDisk);
  }

  async #writeDue(disk: Disk): Promise<void> {
    let unchecked = 0;
    for (let piece = this.#nextToWrite(); piece; piece = this.#nextToWrite()) {
      try {
        using source = await this.open(piece);
        if (source) await disk.write(piece, source.data);
        piece.onDisk = true;
        this.#unusable.delete(piece.name);
        this.#touched.add(piece);
      } catch (error) {
        warn("could not save a prompt", error);
        for (const waiting of this.#held()) waiting.write = "never";
      }
      piece.write = "never";
      unchecked += piece.bytes;
      this.#evict();
      if (unchecked > CAP_CHECK_BYTES) break;
    }
    for (const piece of this.#touched) {
      this.#touched.delete(piece);
      await disk.touch(piece);
    }
    if (unchecked > 0) await disk.enforceCap();
  }

  /** Writes all that is to be written. */
  async flush(): Promise<void> {
    for (const piece of this.#held()) if (piece.write === "late") piece.write = "soon";
    this.tidy();
    while (this.#writing) await this.#writing;
  }

  /** Forgets what is in RAM, without writing it. */
  async clear(): Promise<void> {
    for (const piece of this.#held()) this.dropFromRam(piece);
    while (this.#writing) await this.#writing;
  }
}

/** Frees the memory now, where a collection might come much later. */
function release(data: Uint8Array): void {
  (data.buffer as ArrayBuffer).transfer(0);
}
