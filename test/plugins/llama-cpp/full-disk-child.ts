// Saves a conversation through a mapped file in the folder that it is given, which fills up just before the copy.
import { spawnSync } from "node:child_process";
import { Context } from "../../../plugins/llama-cpp/native/context.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import { ask, load, noise } from "./harness.ts";

const [directory] = process.argv.slice(2);
await using engine = await load(tinyGguf(), {
  slots: 1,
  options: { cacheRam: 0 },
  promptCache: { directory, maxBytes: 1e9 },
});
await ask(engine, noise(400, 1));
const { readState } = Context.prototype;
Context.prototype.readState = function (...inputs) {
  spawnSync("sh", ["-c", "cat /dev/zero >> filler"], { cwd: directory });
  return readState.apply(this, inputs);
};
console.log((await ask(engine, noise(400, 2), { maxTokens: 1 })).completionTokens);
