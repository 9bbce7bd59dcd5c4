// What the engine reads of llama.cpp beyond its C API, and what happens when that does not hold.
import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { fetchZig, TRIPLES } from "../../../bin/build/zig/compiler.ts";
import { breakdownOf, MAP_LAYOUTS, sharesIn } from "../../../plugins/llama-cpp/native/breakdown.ts";
import { startNative } from "../../../plugins/llama-cpp/native/start.ts";
import { canSkipZeroing } from "../../../plugins/llama-cpp/native/untouched-buffers.ts";
import { installedPackages } from "../../../plugins/llama-cpp/native-packages.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import { contextFor, scratchDirectory } from "./harness.ts";

const native = await startNative(installedPackages(), contextFor(tinyGguf()));

const MAP = `#include <map>
struct Sizes { unsigned long model, context, compute; };
extern "C" std::map<void *, Sizes> made(int count) {
  std::map<void *, Sizes> map;
  for (unsigned long key = 1; key <= count; key++) map[(void *) key] = {10 * key, 20 * key, 30 * key};
  return map;
}`;

// Zig brings libc++, which is the Mac's. Linux's libstdc++ is read by every test that plans a load.
test("a map made by libc++ is read whole, and not by the other library's layout", async () => {
  using scratch = scratchDirectory();
  writeFileSync(join(scratch.path, "map.cpp"), MAP);
  const target = TRIPLES[`${process.platform}-${process.arch}`];
  await fetchZig(scratch.path)(
    "c++",
    "-target",
    target,
    "-shared",
    "-O2",
    "-s",
    "-w",
    "map.cpp",
    "-o",
    "map.so",
  );
  const library = native.koffi.load(join(scratch.path, "map.so"));
  const { made } = native.binder.bind(library, { made: ["llama_memory_breakdown", "int32_t"] });
  for (const count of [1, 2, 9]) {
    const { words } = made(count);
    const shares = sharesIn(native, words, MAP_LAYOUTS["libc++"]).sort((a, b) => a.weights - b.weights);
    const keys = Array.from({ length: count }, (_, index) => index + 1);
    expect(shares).toEqual(
      keys.map((key) => ({ bufferType: BigInt(key), weights: 10 * key, state: 20 * key, compute: 30 * key })),
    );
    expect(sharesIn(native, words, MAP_LAYOUTS["libstdc++"])).toBeUndefined();
  }
});

test("a breakdown of an unknown layout is refused with a way out, and no wild address is followed", () => {
  const words = BigUint64Array.of(8n, 0xdead0000n, 1n, 0n, 0n, 1n);
  const c = { ...native.c, llama_get_memory_breakdown: () => ({ words }) };
  expect(() => breakdownOf({ ...native, c }, 1n)).toThrow("--backend llama-server");
});

test("zeroing is skipped only on libraries that pass the check", () => {
  expect([native.skipsZeroing, native.fallbacks]).toEqual([true, []]);
  // As if a release had moved `clear`: the replacement then takes the place of another function.
  const offsetof = (type, field) => native.koffi.offsetof(type, field === "clear" ? "reset" : field);
  const koffi = new Proxy({}, { get: (_, name) => (name === "offsetof" ? offsetof : native.koffi[name]) });
  expect(canSkipZeroing({ ...native, koffi })).toBe(false);
});
