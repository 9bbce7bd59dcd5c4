import type { Pointer } from "../../shared/native/ffi.ts";
import { Handle } from "./handle.ts";
import type { Library } from "./library.ts";

const READ_WRITE = 0x3;
const SHARED = 0x1;
/** Private, anonymous, and on Linux not counted against memory until touched. */
const ANONYMOUS = process.platform === "darwin" ? 0x1002 : 0x4022;
const HUGE_PAGES = 14;
const SMALL_PAGES = 15;
const FAILED = 2n ** 64n - 1n;

interface Use {
  /** A descriptor of a file that the system may page it out to. */
  file?: number;
  /** Only short runs of it will be written, far apart, and a huge page for each would take long to zero. */
  sparse?: boolean;
}

/** Memory outside the JavaScript heap: it may be larger than any Buffer, and disposal returns it at once. */
export class Pages implements Disposable {
  readonly size: number;
  readonly #handle: Handle;
  readonly #library: Library;

  constructor(library: Library, size: number, { file, sparse }: Use = {}) {
    const flags = file === undefined ? ANONYMOUS : SHARED;
    const pointer = library.c.mmap(null, size, READ_WRITE, flags, file ?? -1, 0);
    if (pointer === null || pointer === FAILED) throw new Error(`could not allocate ${size} bytes`);
    if (file === undefined && process.platform === "linux")
      library.c.madvise(pointer, size, sparse ? SMALL_PAGES : HUGE_PAGES);
    this.#library = library;
    this.#handle = new Handle("memory", pointer);
    this.size = size;
  }

  read(offset: number, into: Uint8Array): void {
    this.#library.c.memcpy(into, this.#address(offset, into.length), into.length);
  }

  write(offset: number, from: Uint8Array): void {
    this.#library.c.memcpy(this.#address(offset, from.length), from, from.length);
  }

  /** Has the system provide every page now, beside the event loop. That takes longer than a copy into them does. */
  async touch(): Promise<void> {
    await this.#library.c.memset.async(this.pointer, 0, this.size);
  }

  get pointer(): Pointer {
    return this.#handle.pointer;
  }

  #address(offset: number, length: number): Pointer {
    if (offset < 0 || offset + length > this.size) throw new RangeError("out of bounds");
    return this.pointer + BigInt(offset);
  }

  [Symbol.dispose](): void {
    this.#library.c.munmap(this.#handle.take(), this.size);
  }
}
