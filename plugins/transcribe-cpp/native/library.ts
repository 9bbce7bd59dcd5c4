import { join } from "node:path";
import { type BackendContext, BerthError, type Device, type ErrorCode } from "../../../sdk/index.ts";
import {
  Binder,
  type Functions,
  type Koffi,
  openKoffi,
  type Pointer,
  type Struct,
} from "../../shared/native/ffi.ts";
import type { NativePackages } from "../../shared/native/packages.ts";
import { speechPackageOf } from "../package.ts";
import { DEVICE_TYPE, FUNCTIONS, LOG_LEVEL, STATUS, STRUCTS } from "./declarations.ts";

type StructName = keyof typeof STRUCTS;
type Fields<Name extends StructName> = Struct<(typeof STRUCTS)[Name]>;

const ERROR_CODES: Readonly<Record<number, ErrorCode>> = {
  [STATUS.invalidArgument]: "invalid_request",
  [STATUS.badFile]: "invalid_model",
  [STATUS.badArchitecture]: "invalid_model",
  [STATUS.badVariant]: "invalid_model",
  [STATUS.noMemory]: "insufficient_memory",
};

const M_MMAP_THRESHOLD = -3;

/** glibc would keep a passage's working memory for the thread that ran it, and passages run on any of several. */
function returnLargeBuffers(koffi: Koffi): void {
  if (process.platform === "linux")
    koffi.load(null).func("int mallopt(int, int)")(M_MMAP_THRESHOLD, 1024 ** 2);
}

/** transcribe.cpp, started in this process. */
export class SpeechLibrary {
  readonly c: Functions<typeof FUNCTIONS, typeof STRUCTS>;
  readonly #binder: Binder<typeof STRUCTS>;
  readonly #inits: Functions<Record<StructName, readonly ["void", "void *"]>, typeof STRUCTS>;
  #lastError = "";

  constructor(
    readonly koffi: Koffi,
    folder: string,
  ) {
    returnLargeBuffers(koffi);
    const library = koffi.load(
      join(folder, `libtranscribe.${process.platform === "darwin" ? "dylib" : "so"}`),
    );
    this.#binder = new Binder(koffi, STRUCTS);
    this.c = this.#binder.bind(library, FUNCTIONS);
    const names = Object.keys(STRUCTS);
    this.#inits = this.#binder.bind(
      library,
      Object.fromEntries(names.map((name) => [name, ["void", "void *"]])) as never,
      Object.fromEntries(names.map((name) => [name, `transcribe_${name}_init`])),
    );
    const log = this.#binder.callback(
      ["void", "int32_t", "const char *", "void *"],
      (level: number, line: string) => {
        if (level === LOG_LEVEL.error) this.#lastError = line.trim();
        if (level === LOG_LEVEL.error || level === LOG_LEVEL.warning) console.error(line.trim());
      },
    );
    this.c.transcribe_log_set(log.pointer, null);
    this.check(this.c.transcribe_init_backends(folder), "No processor can run it");
  }

  /** Throws for a status that is a failure, with what the library logged of it. */
  check(status: number, what: string): void {
    const cause = this.#lastError;
    this.#lastError = "";
    if (status === STATUS.ok) return;
    const code = ERROR_CODES[status] ?? "engine_failed";
    throw new BerthError(code, `${what}: ${cause || this.c.transcribe_status_string(status)}.`);
  }

  /** A struct with the library's defaults, and then `fields`. */
  struct<Name extends StructName>(name: Name, fields?: Partial<Fields<Name>>): Buffer {
    const type = this.#binder.typeOf(name);
    const bytes = Buffer.alloc(this.koffi.sizeof(type));
    // With room to spare, in case the library's struct is the larger.
    const defaults = Buffer.alloc(1024);
    this.#inits[name](defaults);
    if (defaults.readUInt32LE() !== bytes.length)
      throw new Error(`transcribe.cpp's ${name} has ${defaults.readUInt32LE()} bytes, not ${bytes.length}.`);
    defaults.copy(bytes);
    if (fields) this.koffi.encode(bytes, type, { ...this.koffi.decode(bytes, type), ...fields });
    return bytes;
  }

  /** A struct that `fill` has the library fill in. */
  read<Name extends StructName>(name: Name, fill: (struct: Buffer) => number): Fields<Name> {
    const bytes = this.struct(name);
    this.check(fill(bytes), `Cannot read its ${name}`);
    return this.koffi.decode(bytes, this.#binder.typeOf(name));
  }

  /** The GPU that a model goes on: the first card, or else an integrated one. */
  gpu(): { pointer: Pointer | null; device: Device } | undefined {
    const { c } = this;
    const devices = Array.from({ length: c.transcribe_device_count() }, (_, index) => {
      const pointer = c.transcribe_device_get(index);
      return { pointer, ...this.read("device_info", (out) => c.transcribe_device_get_info(pointer, out)) };
    });
    const ofType = (type: number) => devices.find(({ device_type }) => device_type === type);
    const found = ofType(DEVICE_TYPE.gpu) ?? ofType(DEVICE_TYPE.integratedGpu);
    if (!found) return undefined;
    const device = {
      id: found.device_id || found.name,
      name: found.description,
      totalBytes: Number(found.memory_total),
      freeBytes: Number(found.memory_free),
      // Metal calls its device a card.
      unified: found.device_type === DEVICE_TYPE.integratedGpu || process.platform === "darwin",
    };
    return { pointer: found.pointer, device };
  }
}

let opened: SpeechLibrary | undefined;

export async function openSpeechLibrary(
  packages: NativePackages,
  { platform, dataDirectory }: BackendContext,
): Promise<SpeechLibrary> {
  const addon = join(await packages.open(`koffi-${platform}`, dataDirectory), "koffi.node");
  const folder = await packages.open(speechPackageOf(platform), dataDirectory);
  opened ??= new SpeechLibrary(openKoffi(addon), folder);
  return opened;
}
