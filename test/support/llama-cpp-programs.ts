import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, renameSync } from "node:fs";
import { basename, join } from "node:path";
import { llamaCppSource, packageFolder } from "../../bin/build/packages.ts";
import { libraryFile } from "../../plugins/llama-cpp/native/library.ts";
import { MODEL_CACHE } from "./models.ts";

/** The folder of this machine's prebuilt llama.cpp. */
export function hostLibraries() {
  const build = `${process.platform}-${process.arch}`;
  return join(packageFolder(`@node-llama-cpp/${build}`), "bins", build);
}

/** Compiles a C++ file of this folder, once, and links it to some of those libraries. `flags` are the compiler's. */
export function builtAgainstLlamaCpp(file, libraries, flags) {
  const [program, source] = [join(import.meta.dirname, file), llamaCppSource()];
  const hash = Bun.hash(JSON.stringify([source, libraries, flags]) + readFileSync(program)).toString(16);
  const path = join(MODEL_CACHE, `${basename(file, ".cpp")}-${hash}.built`);
  if (existsSync(path)) return path;
  const includes = ["include", "common", "ggml/include", "ggml/src"].map(
    (folder) => `-I${join(source, folder)}`,
  );
  const linked = libraries.map((name) => libraryFile(hostLibraries(), name));
  const scratch = `${path}.${process.pid}`;
  mkdirSync(MODEL_CACHE, { recursive: true });
  execFileSync("c++", ["-std=c++17", "-O1", ...flags, ...includes, program, ...linked, "-o", scratch]);
  renameSync(scratch, path);
  return path;
}
