// llama.cpp saves a sequence as one block, layer by layer. Cut into rows, one for each token, a state can be
// stored a piece at a time, shared between conversations, and put together again at any length.
import { CONSTANTS } from "../native/declarations.ts";

/** What a state is read from or written to. */
export interface StateMemory {
  read(offset: number, into: Uint8Array): void;
  write(offset: number, from: Uint8Array): void;
}

/** A constant header, then `planes` arrays that each have `width` bytes for every token. */
interface Part {
  header: Uint8Array;
  planes: number;
  width: number;
}

/** One attention cache: a count of streams, and for each a count of tokens, followed in one by the parts. */
interface Section {
  streams: number;
  parts: Part[];
}

/** A magic number and the sequence's ID. */
export const STATE_HEADER_BYTES = 8;
const WORD = 4;
/** A token's position, its count of sequences and their ID; with M-RoPE, three more words before the ID. */
const CELL_WIDTHS = [3 * WORD, 6 * WORD];
/** Whether values are transposed, and the count of layers. From version 4, also how keys and values are rotated. */
const DATA_HEADER_BYTES = (CONSTANTS.LLAMA_STATE_SEQ_.version >= 4 ? 4 : 2) * WORD;
const LAYER_HEADER_BYTES = 3 * WORD;

export class RowFormat {
  /** For one token. */
  readonly rowBytes: number;
  readonly #stateHeader: Uint8Array;
  readonly #sections: readonly Section[];

  /** Learns the layout from the attention layers' state of `tokens` tokens in the first stream, if it is known. */
  static learn(state: Buffer, tokens: number): RowFormat | undefined {
    const sections = sectionsFrom(state, STATE_HEADER_BYTES, tokens);
    return sections && new RowFormat(Uint8Array.from(state.subarray(0, STATE_HEADER_BYTES)), sections);
  }

  private constructor(stateHeader: Uint8Array, sections: readonly Section[]) {
    this.#stateHeader = stateHeader;
    this.#sections = sections;
    const parts = sections.flatMap((section) => section.parts);
    this.rowBytes = parts.reduce((sum, { planes, width }) => sum + planes * width, 0);
  }

  /** Equal for two contexts that can read each other's rows, whatever their slots. */
  get signature(): unknown {
    return this.#sections.map(({ parts }) =>
      parts.map((part) => [[...part.header], part.planes, part.width]),
    );
  }

  /** Of a state with this many tokens, without its partial state. */
  stateBytes(tokens: number): number {
    let bytes = STATE_HEADER_BYTES + tokens * this.rowBytes;
    for (const { streams, parts } of this.#sections) {
      bytes += WORD * (1 + streams) + parts.reduce((sum, { header }) => sum + header.length, 0);
    }
    return bytes;
  }

  /** Gives a function that copies a range of rows out of a state. Its cells may lie in any order. */
  reader(state: StateMemory, tokens: number, stream: number): (from: number, to: number) => Uint8Array {
    const orders = new Map<Section, number[]>();
    this.#walk(tokens, stream, {
      plane(section, offset, width) {
        if (orders.has(section)) return;
        const cells = Buffer.alloc(WORD + tokens * width);
        state.read(offset - WORD, cells);
        if (cells.readUInt32LE() !== tokens) throw new Error("the state holds other tokens than expected");
        const positionOf = (cell: number): number => cells.readInt32LE(WORD + cell * width);
        const order = Array.from({ length: tokens }, (_, cell) => cell);
        orders.set(
          section,
          order.sort((a, b) => positionOf(a) - positionOf(b)),
        );
      },
    });
    return (from, to) => {
      const rows = new Uint8Array((to - from) * this.rowBytes);
      const runs = new Map([...orders].map(([section, order]) => [section, runsOf(order.slice(from, to))]));
      let filled = 0;
      this.#walk(tokens, stream, {
        plane(section, offset, width) {
          for (const { first, count } of runs.get(section) ?? []) {
            state.read(offset + first * width, rows.subarray(filled, filled + count * width));
            filled += count * width;
          }
        },
      });
      return rows;
    };
  }

  /** Writes all of a state of `tokens` tokens but its rows. */
  writeFrame(state: StateMemory, tokens: number): void {
    state.write(0, this.#stateHeader);
    this.#walk(tokens, 0, { constant: (offset, bytes) => state.write(offset, bytes) });
  }

  /** Copies the tokens `[from, to)` of a state from `rows`, whose first is the token `start`. */
  writeRows(
    state: StateMemory,
    tokens: number,
    { rows, start, from, to }: { rows: Uint8Array; start: number; from: number; to: number },
  ): void {
    const count = rows.length / this.rowBytes;
    let planeAt = 0;
    this.#walk(tokens, 0, {
      plane(_, offset, width) {
        const source = rows.subarray(planeAt + (from - start) * width, planeAt + (to - start) * width);
        state.write(offset + from * width, source);
        planeAt += count * width;
      },
    });
  }

  #walk(
    tokens: number,
    stream: number,
    visit: {
      constant?(offset: number, bytes: Uint8Array): void;
      plane?(section: Section, offset: number, width: number): void;
    },
  ): void {
    let offset = STATE_HEADER_BYTES;
    const constant = (bytes: Uint8Array): void => {
      if (bytes.length > 0) visit.constant?.(offset, bytes);
      offset += bytes.length;
    };
    const words = (values: number[]): void => constant(new Uint8Array(Uint32Array.from(values).buffer));
    for (const section of this.#sections) {
      const own = section.streams > 1 ? stream : 0;
      words([section.streams, ...new Array(own).fill(0), tokens]);
      for (const { header, planes, width } of section.parts) {
        constant(header);
        for (let plane = 0; plane < planes; plane++, offset += tokens * width)
          visit.plane?.(section, offset, width);
      }
      words(new Array(section.streams - own - 1).fill(0));
    }
  }
}

function runsOf(cells: readonly number[]): { first: number; count: number }[] {
  const runs: { first: number; count: number }[] = [];
  for (const cell of cells) {
    const last = runs.at(-1);
    if (last && last.first + last.count === cell) last.count++;
    else runs.push({ first: cell, count: 1 });
  }
  return runs;
}

/** A state does not say how wide its cells are, or if it has values, so this takes the reading that ends with it. */
function sectionsFrom(state: Buffer, offset: number, tokens: number): Section[] | undefined {
  if (offset === state.length) return [];
  for (const cellWidth of CELL_WIDTHS) {
    for (const hasValues of [true, false]) {
      const read = sectionAt(state, offset, { tokens, cellWidth, hasValues });
      const rest = read && sectionsFrom(state, read.end, tokens);
      if (read && rest) return [read.section, ...rest];
    }
  }
  return undefined;
}

function sectionAt(
  state: Buffer,
  start: number,
  { tokens, cellWidth, hasValues }: { tokens: number; cellWidth: number; hasValues: boolean },
): { section: Section; end: number } | undefined {
  let offset = start + 2 * WORD;
  const wordAt = (at: number): number => (at + WORD <= state.length ? state.readUInt32LE(at) : Number.NaN);
  const parts: Part[] = [];
  const take = (headerBytes: number, planes: number, width: number): void => {
    parts.push({ header: Uint8Array.from(state.subarray(offset, offset + headerBytes)), planes, width });
    offset += headerBytes + planes * width * tokens;
  };

  const streams = wordAt(start);
  if (wordAt(start + WORD) !== tokens) return undefined;
  for (let cell = 0; cell < tokens; cell++) {
    const at = offset + cell * cellWidth;
    if (wordAt(at) !== cell || wordAt(at + WORD) !== 1) return undefined;
  }
  take(0, 1, cellWidth);
  const [transposed, layers] = [wordAt(offset), wordAt(offset + WORD)];
  take(DATA_HEADER_BYTES, 0, 0);
  for (let layer = 0; layer < layers * (hasValues ? 2 : 1) && offset <= state.length; layer++) {
    // Transposed values have a plane for each of their elements.
    const planes = transposed && layer >= layers ? wordAt(offset + 2 * WORD) : 1;
    take(LAYER_HEADER_BYTES, planes, wordAt(offset + WORD));
  }
  const end = offset + WORD * (streams - 1);
  return end <= state.length ? { section: { streams, parts }, end } : undefined;
}
