import { execFileSync, spawnSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { HEADERS } from "./wanted.ts";

/** The start of a C++ program that can name everything in `HEADERS`. */
export const INCLUDES = [
  ...[
    "cstddef",
    "cstdio",
    "cstdlib",
    "cstring",
    "string",
    "tuple",
    "type_traits",
    "sys/mman.h",
    "unistd.h",
  ].map((name) => `#include <${name}>`),
  ...HEADERS.map((path) => `#include "${path}"`),
].join("\n");

/** Compiles C++ against a release's source, and returns the compiler's errors. */
export function compileErrors(source: string, program: string, flags = ["-fsyntax-only"]): string[] {
  const folders = [".", "include", "src", "ggml/include", "ggml/src", "tools/mtmd"];
  const words = ["-std=c++17", "-w", ...flags, ...folders.map((folder) => `-I${join(source, folder)}`)];
  const { error, status, stderr } = spawnSync("c++", [...words, "-x", "c++", "-"], {
    input: program,
    encoding: "utf8",
  });
  if (error) throw new Error(`Reading llama.cpp's headers needs a C++ compiler called c++: ${error.message}`);
  const errors = [...stderr.matchAll(/error: (.*)/g)].map(([, message = ""]) => message);
  return status === 0 || errors.length > 0 ? errors : [stderr];
}

/** What a C++ program prints. */
export function outputOf(source: string, program: string): string {
  const scratch = mkdtempSync(join(tmpdir(), "berth-pin-"));
  try {
    const errors = compileErrors(source, program, ["-o", join(scratch, "program")]);
    if (errors.length > 0) throw new Error(`The headers in ${source} have changed:\n${errors.join("\n")}`);
    return execFileSync(join(scratch, "program"), { encoding: "utf8" });
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}
