// llama.cpp tells what a context takes only as a C++ map, which no exported function walks. This tries the
// layouts of the two C++ libraries, in a way that cannot crash, and believes one only if what it finds is known.
import { BerthError } from "../../../sdk/index.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import { hostBufferTypes, type Library } from "./library.ts";

/** What a context and its model take of one type of buffer, in bytes. */
export interface BufferUse {
  bufferType: Pointer;
  weights: number;
  state: number;
  compute: number;
}

/** Where a `std::map` and its nodes keep their parts, in words. */
type MapLayout = Readonly<Record<"root" | "size" | "left" | "right" | "value", number>>;

export const MAP_LAYOUTS = {
  "libstdc++": { root: 2, size: 5, left: 2, right: 3, value: 4 },
  "libc++": { root: 1, size: 2, left: 0, right: 1, value: 4 },
} as const satisfies Record<string, MapLayout>;
const NODE_WORDS = 8;
/** Far more types of buffer than any machine has. */
const MAX_NODES = 256n;

/** The map's few nodes, of 64 bytes each, are never freed: the function that would is not exported. */
export function breakdownOf(library: Library, context: Pointer): BufferUse[] {
  const { words } = library.c.llama_get_memory_breakdown(context);
  // Every context computes something in RAM, so one of these is always a key.
  const hostTypes = hostBufferTypes(library);
  for (const layout of Object.values(MAP_LAYOUTS)) {
    const shares = sharesIn(library, words, layout);
    if (shares?.some(({ bufferType }) => hostTypes.includes(bufferType))) return shares;
  }
  throw new BerthError(
    "backend_unavailable",
    'What these llama.cpp libraries say of their memory cannot be read, so no load can be planned. Install Berth again, or run "berth configure MODEL --backend llama-server".',
  );
}

/** Undefined if the map does not have this layout. A wrong layout cannot crash it. */
export function sharesIn(
  { c }: Library,
  words: ArrayLike<unknown>,
  layout: MapLayout,
): BufferUse[] | undefined {
  const map = words as BigUint64Array;
  const size = map[layout.size] ?? 0n;
  if (size > MAX_NODES) return undefined;
  // Nodes are read through a pipe, since the kernel refuses a bad address where a direct read would crash.
  const ends = new Int32Array(2);
  if (c.pipe(ends) !== 0) throw new Error("no file descriptor is left for a pipe. Raise `ulimit -n`");
  const [reader = -1, writer = -1] = ends;
  using closing = new DisposableStack();
  for (const end of ends) closing.defer(() => void c.close(end));

  const shares: BufferUse[] = [];
  const pending = [map[layout.root]];
  for (const address of pending) {
    if (!address) continue;
    const node = new BigUint64Array(NODE_WORDS);
    if (shares.length >= size || c.write(writer, address, node.byteLength) !== node.byteLength)
      return undefined;
    c.read(reader, node, node.byteLength);
    const [bufferType = 0n, weights, state, compute] = node.subarray(layout.value);
    shares.push({ bufferType, weights: Number(weights), state: Number(state), compute: Number(compute) });
    pending.push(node[layout.left], node[layout.right]);
  }
  return BigInt(shares.length) === size ? shares : undefined;
}
