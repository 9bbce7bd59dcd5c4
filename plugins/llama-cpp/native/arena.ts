import type { Pointer } from "../../shared/native/ffi.ts";
import type { Library } from "./library.ts";

/** Arrays and strings that C reads through a struct's pointers. They stay where they are until disposal. */
export class Arena implements Disposable {
  readonly #library: Library;
  readonly #blocks: Pointer[] = [];

  constructor(library: Library) {
    this.#library = library;
  }

  bytes(source: ArrayBufferView): Pointer {
    const block: Pointer = this.#library.koffi.alloc("uint8_t", source.byteLength || 1);
    this.#blocks.push(block);
    this.#library.c.memcpy(block, source, source.byteLength);
    return block;
  }

  text(text: string): Pointer {
    return this.bytes(Buffer.from(`${text}\0`));
  }

  pointers(pointers: readonly (Pointer | null)[]): Pointer {
    return this.bytes(BigUint64Array.from(pointers, (pointer) => pointer ?? 0n));
  }

  [Symbol.dispose](): void {
    for (const block of this.#blocks.splice(0)) this.#library.koffi.free(block);
  }
}
