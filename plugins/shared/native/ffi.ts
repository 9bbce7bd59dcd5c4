import type * as KoffiModule from "koffi";

export type Koffi = typeof KoffiModule;
export type Pointer = bigint;

/** How the C types that the binding uses appear in JavaScript. An enum is an `int32_t`. */
interface Scalars {
  void: undefined;
  bool: boolean;
  uint8_t: number;
  int32_t: number;
  uint32_t: number;
  int64_t: number;
  size_t: number;
  float: number;
  "const char *": string;
  "void *": Pointer | null;
}

/** A struct's fields in order, each with a scalar type or an array of one, such as `bool[512]`. */
export type StructFields = Readonly<Record<string, string>>;
export type Structs = Readonly<Record<string, StructFields>>;
/** The result's type, then each parameter's. */
export type Prototype = readonly [string, ...string[]];
export type Prototypes = Readonly<Record<string, Prototype>>;

type Result<Type, Known extends Structs> = Type extends keyof Scalars
  ? Scalars[Type]
  : Type extends keyof Known
    ? Struct<Known[Type]>
    : ArrayLike<unknown>;
type Argument<Type, Known extends Structs> = Type extends "void *"
  ? Pointer | ArrayBufferView | null
  : Result<Type, Known>;
type Arguments<Types, Known extends Structs> = { [At in keyof Types]: Argument<Types[At], Known> };

export type Struct<Declared extends StructFields> = {
  -readonly [Name in keyof Declared]: Result<Declared[Name], Record<never, never>>;
};

/** `async` runs the call beside the event loop. Memory passed to it must be kept reachable until it ends. */
type Bound<Declared, Known extends Structs> = Declared extends readonly [infer Type, ...infer Types]
  ? ((...values: Arguments<Types, Known>) => Result<Type, Known>) & {
      async(...values: Arguments<Types, Known>): Promise<Result<Type, Known>>;
      address(): Pointer;
    }
  : never;
export type Functions<Declared extends Prototypes, Known extends Structs> = {
  readonly [Name in keyof Declared]: Bound<Declared[Name], Known>;
};

const MEBIBYTE = 1024 ** 2;

let opened: Koffi | undefined;

/** Opens koffi's addon by its path, since a compiled executable cannot carry it as a module. */
export function openKoffi(path: string): Koffi {
  if (opened) return opened;
  const addon = { exports: {} };
  process.dlopen(addon, path);
  opened = addon.exports as Koffi;
  // Calls run on koffi's own stacks, and llama.cpp's regular expressions and grammars recurse deeply.
  opened.config({ sync_stack_size: 16 * MEBIBYTE, async_stack_size: 16 * MEBIBYTE, resident_async_pools: 2 });
  return opened;
}

/** Turns declarations into callable functions. */
export class Binder<Known extends Structs> {
  readonly koffi: Koffi;
  readonly #structs = new Map<string, KoffiModule.TypeObject>();

  constructor(koffi: Koffi, structs: Known) {
    this.koffi = koffi;
    for (const [name, fields] of Object.entries(structs)) {
      const members = Object.entries(fields).map(([field, type]) => [field, this.typeOf(type)]);
      this.#structs.set(name, koffi.struct(Object.fromEntries(members)));
    }
  }

  typeOf(name: string): KoffiModule.TypeObject | string {
    return this.#structs.get(name) ?? name;
  }

  /** The type of a pointer to a function, for one that C hands out or that it is to call. */
  prototypeOf([result, ...parameters]: Prototype): KoffiModule.TypeObject {
    return this.koffi.proto(
      this.typeOf(result),
      parameters.map((type) => this.typeOf(type)),
    );
  }

  /** Lends C a function. From another thread, a call to it waits for the event loop. */
  callback(
    signature: Prototype,
    handler: (...values: never[]) => unknown,
  ): { pointer: Pointer } & Disposable {
    const pointer = this.koffi.register(handler, this.koffi.pointer(this.prototypeOf(signature)));
    return { pointer, [Symbol.dispose]: () => this.koffi.unregister(pointer) };
  }

  /** `symbols` gives the exported name of each function for which that differs, as for C++. */
  bind<Declared extends Prototypes>(
    library: KoffiModule.LibraryHandle,
    signatures: Declared,
    symbols: Readonly<Record<string, string>> = {},
  ): Functions<Declared, Known> {
    const bound = Object.entries(signatures).map(([name, [result, ...parameters]]) => {
      const types = parameters.map((type) => this.typeOf(type));
      const call = library.func(symbols[name] ?? name, this.typeOf(result), types);
      const start = call.async.bind(call);
      const async = (...values: unknown[]): Promise<unknown> =>
        new Promise((resolve, reject) =>
          start(...values, (error: unknown, value: unknown) => (error ? reject(error) : resolve(value))),
        );
      return [name, Object.assign(call, { async, address: () => library.symbol(symbols[name] ?? name) })];
    });
    return Object.fromEntries(bound);
  }
}
