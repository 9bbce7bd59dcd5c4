// Holds the functions that Berth declares against a release's headers and libraries.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { FUNCTIONS, POINTERS, SYSTEM_FUNCTIONS } from "../../plugins/llama-cpp/native/declarations.ts";
import { libraryFile } from "../../plugins/llama-cpp/native/library.ts";
import { TRIAL_FUNCTIONS } from "../../plugins/llama-cpp/native/trial-declarations.ts";
import { FUNCTIONS as MTMD_FUNCTIONS } from "../../plugins/llama-cpp/vision/declarations.ts";
import type { Prototypes } from "../../plugins/shared/native/ffi.ts";
import { ROOT } from "../install/fetch.js";
import { compileErrors, INCLUDES } from "./compiler.ts";

const DECLARED: Prototypes = Object.assign(
  {},
  ...Object.values(FUNCTIONS),
  POINTERS,
  SYSTEM_FUNCTIONS,
  MTMD_FUNCTIONS,
  TRIAL_FUNCTIONS,
);

// A call sees every data pointer alike, and an enum as its integer.
const PRELUDE = `${INCLUDES}
#include "ggml-alloc.h"
#include "gguf.h"
#include "${join(ROOT, "bin/build/vision/projector-memory.cpp")}"
template <class T> using passed = std::conditional_t<std::is_pointer_v<T>, void *,
  std::conditional_t<std::is_enum_v<T> && sizeof(T) == 4, int32_t, T>>;
template <class> struct shape;
template <class R, class... A> struct shape<R (*)(A...)> { using type = std::tuple<passed<R> *, passed<A>...>; };
template <class R, class... A> struct shape<R (*)(A...) noexcept> : shape<R (*)(A...)> {};
template <class Ours, class Theirs> constexpr bool alike = std::is_same_v<typename shape<Ours>::type, typename shape<Theirs>::type>;
`;

/** The compiler's word on each function whose declaration differs from the release's. */
export function wrongSignatures(source: string, declared = DECLARED): string[] {
  const assertions = Object.entries(declared).map(([name, [result, ...parameters]]) => {
    // These endings are those of types of pointers to functions.
    const theirs = /_(callback|t)$/.test(name) ? name : `decltype(&${name})`;
    return `static_assert(alike<${result} (*)(${parameters.join(", ")}), ${theirs}>, "${name} takes or gives other types");`;
  });
  return compileErrors(source, PRELUDE + assertions.join("\n"));
}

/**
 * Looks up each declared function in the libraries of one build. `symbols` has the exported names of those that
 * are C++. They take only C types, so their names are the same on every target.
 */
export function exportsOf(directory: string): { symbols: Record<string, string>; missing: string[] } {
  const symbols: Record<string, string> = {};
  const missing: string[] = [];
  for (const [library, functions] of Object.entries(FUNCTIONS)) {
    const text = readFileSync(libraryFile(directory, library as keyof typeof FUNCTIONS), "latin1");
    for (const name of Object.keys(functions)) {
      const mangled = new RegExp(`_Z${name.length}${name}\\w+(?=\0)`).exec(text)?.[0];
      if (mangled) symbols[name] = mangled;
      else if (!text.includes(`${name}\0`)) missing.push(name);
    }
  }
  return { symbols, missing };
}
