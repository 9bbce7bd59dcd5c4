import { mkdir, open, readdir } from "node:fs/promises";
import { join, relative } from "node:path";
import type { ConvertContext, ModelFile, Progress } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { OLLAMA_FILES } from "../../../spec/ollama.ts";
import { roleOfPath } from "../../../spec/paths.ts";
import type { BackendRegistry } from "../registry.ts";
import type { BackendDeclaration } from "../types.ts";

const REPORT_MS = 100;

export type ConversionProgress = Pick<Progress, "done" | "total">;
export type ConversionJob = Pick<
  ConvertContext,
  "model" | "outputDirectory" | "headersOnly" | "quantization" | "adapter"
>;

/** Runs a backend's `convert` hook in a worker of its own, and returns what it wrote, safely on the disk. */
export async function runConversion(
  backends: BackendRegistry,
  backend: BackendDeclaration,
  job: ConversionJob,
  { signal, onProgress }: { signal?: AbortSignal; onProgress?(progress: ConversionProgress): void } = {},
): Promise<ModelFile[]> {
  const { model, adapter, outputDirectory } = job;
  await mkdir(outputDirectory);
  const context = { ...(await backends.context(backend)), ...job };
  const start = { models: adapter ? [model, adapter] : [model], outputDirectory };
  // It parses a stranger's files, and has no use for other people's prompts.
  const source = { ...backend, needs: backend.needs && { ...backend.needs, promptCache: false } };
  await backends.workers.with(source, start, async (worker) => {
    const timer = setInterval(() => worker.progress && onProgress?.(worker.progress), REPORT_MS);
    await worker.call("convert", context, { signal }).finally(() => clearInterval(timer));
  });

  const files: ModelFile[] = [];
  for (const entry of await readdir(outputDirectory, { recursive: true, withFileTypes: true })) {
    if (entry.isDirectory()) continue;
    const location = join(entry.parentPath, entry.name);
    const path = relative(outputDirectory, location);
    // A link could lead a later worker, or a registry, to a file that this one may not read.
    if (!entry.isFile())
      throw new BerthError(
        "engine_failed",
        `Backend "${backend.name}" made ${path}, which is not a plain file.`,
      );
    await using file = await open(location, "r");
    await file.datasync();
    files.push({ path, role: roleOfPath(path), size: (await file.stat()).size });
  }
  return files.sort((a, b) => (a.path < b.path ? -1 : 1));
}

/** Whether a file stays with a model that changes its format. The rest are the weights and what describes them. */
export function outlivesConversion({ path, role }: Pick<ModelFile, "path" | "role">): boolean {
  return role === "other" ? Object.values<string>(OLLAMA_FILES).includes(path) : role !== "weights";
}
