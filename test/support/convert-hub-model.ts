// convert-hub-model.ts NAME GGUF_PATH [QUANTIZATION]. A program, so that tests can ask for a model synchronously.
import { mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { folderModel } from "../../core/backends/authoring/folder-model.ts";
import { backend, contextFor } from "../plugins/llama-cpp/harness.ts";
import { hubModel } from "./hub-models.ts";

const [name, path, quantization] = process.argv.slice(2);
const model = await folderModel(await hubModel(name), "safetensors");
mkdirSync(dirname(path), { recursive: true });
const outputDirectory = mkdtempSync(`${path}.`);
try {
  await backend.convert({ ...contextFor(model), outputDirectory, quantization, onProgress() {} });
  renameSync(join(outputDirectory, "model.gguf"), path);
} finally {
  rmSync(outputDirectory, { recursive: true });
}
