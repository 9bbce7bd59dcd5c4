// llama.cpp's own fit, from the prebuilt libllama-common, on the GPUs of a CountingMachine.
import { execFileSync } from "node:child_process";
import { truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { builtAgainstLlamaCpp, hostLibraries } from "./llama-cpp-programs.ts";
import { sparseGguf } from "./sparse-models.ts";

/** A `window` of 0 is the model's whole one, and `layers` of -1 are all of them. */
export function ownFit(box, model) {
  const { header, size } = sparseGguf(model);
  const path = join(box.directory, "own-fit.gguf");
  writeFileSync(path, header);
  truncateSync(path, size);
  const libraries = ["ggml-base", "ggml", "llama", "llama-common"];
  const program = builtAgainstLlamaCpp("own-fit.cpp", libraries, [`-Wl,-rpath,${hostLibraries()}`]);
  return JSON.parse(execFileSync(program, [hostLibraries(), path], { env: box.env, stdio: "pipe" }));
}
