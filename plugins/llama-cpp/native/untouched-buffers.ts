import { Mutex } from "../../shared/mutex.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import { POINTERS } from "./declarations.ts";
import { hostBufferTypes, type Library } from "./library.ts";
import { Pages } from "./pages.ts";

const mutex = new Mutex();

interface BufferChoice {
  wanted(bytes: number): boolean;
  /** The pages must outlive the buffer. */
  keep(pages: Pages): void;
}

/**
 * Runs `work`, and gives the buffers in RAM that it allocates, where their size is `wanted`, pages that cost
 * nothing until they are written. llama.cpp zeroes each whole buffer, and new pages are zero already. No setting
 * or exported function prevents that, so ggml's allocator is replaced while `work` runs, if `canSkipZeroing` holds.
 */
export async function withUntouchedBuffers<Result>(
  library: Library & { skipsZeroing: boolean },
  choice: BufferChoice,
  work: () => Promise<Result>,
): Promise<Result> {
  if (!library.skipsZeroing) return work();
  // The allocator is the process's, so its replacements must not nest.
  return mutex.hold(async () => {
    using _ = replaceAllocator(library, choice);
    return await work();
  });
}

/** Whether the replacement works on these libraries: it gets the allocation, and clearing then touches nothing. */
export function canSkipZeroing(library: Library): boolean {
  const { c, koffi, binder } = library;
  const type = c.ggml_backend_cpu_buffer_type();
  // Nothing is written until the table of functions has been seen to be filled where a CPU's is.
  const [bytes, table] = [4096, koffi.decode(type, binder.typeOf("ggml_backend_buffer_type_i"))];
  if (!table.alloc_buffer || !table.get_alignment || !table.is_host) return false;
  using owned = new DisposableStack();
  let kept: Pages | undefined;
  owned.use(
    replaceAllocator(library, {
      wanted: (size) => size === bytes,
      keep: (pages) => (kept = owned.use(pages)),
    }),
  );
  const buffer = owned.adopt(c.ggml_backend_buft_alloc_buffer(type, bytes), c.ggml_backend_buffer_free);
  if (!kept) return false;
  c.ggml_backend_buffer_clear(buffer, 1);
  const content = new Uint8Array(bytes);
  kept.read(0, content);
  return !content.includes(1);
}

function replaceAllocator(library: Library, { wanted, keep }: BufferChoice): Disposable {
  const { c, koffi, binder } = library;
  const allocatorAt = koffi.offsetof(binder.typeOf("ggml_backend_buffer_type_i"), "alloc_buffer");
  const clearAt = koffi.offsetof(binder.typeOf("ggml_backend_buffer_i"), "clear");
  const types = hostBufferTypes(library);
  const originals = new Map(types.map((type) => [type, koffi.decode(type, allocatorAt, "void *")]));
  const prototype = binder.prototypeOf(POINTERS.ggml_backend_buft_alloc_buffer);
  // Any function that only reads its first argument will do for a "clear" that does nothing.
  const nothing = c.ggml_backend_buffer_get_size.address();

  const allocator = binder.callback(
    POINTERS.ggml_backend_buft_alloc_buffer,
    (type: Pointer, size: number) => {
      if (!wanted(size)) return koffi.call(originals.get(type), prototype, type, size);
      let pages: Pages;
      try {
        pages = new Pages(library, size, { sparse: true });
      } catch {
        // This is how an allocator tells llama.cpp that there is no memory.
        return null;
      }
      keep(pages);
      const buffer = c.ggml_backend_cpu_buffer_from_ptr(pages.pointer, size);
      koffi.encode(buffer, clearAt, "void *", nothing);
      return buffer;
    },
  );
  for (const type of originals.keys()) koffi.encode(type, allocatorAt, "void *", allocator.pointer);
  return {
    [Symbol.dispose]() {
      for (const [type, original] of originals) koffi.encode(type, allocatorAt, "void *", original);
      allocator[Symbol.dispose]();
    },
  };
}
