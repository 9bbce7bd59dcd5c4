import type { Pointer } from "../../shared/native/ffi.ts";

/** The address of a native object, until it is given up. Using it later throws, where C would crash the process. */
export class Handle {
  readonly #name: string;
  #pointer: Pointer | undefined;

  constructor(name: string, pointer: Pointer) {
    this.#name = name;
    this.#pointer = pointer;
  }

  get pointer(): Pointer {
    if (this.#pointer === undefined) throw new Error(`the ${this.#name} was used after it had been freed`);
    return this.#pointer;
  }

  /** The address for the last time, for the call that frees the object. */
  take(): Pointer {
    const { pointer } = this;
    this.#pointer = undefined;
    return pointer;
  }
}
