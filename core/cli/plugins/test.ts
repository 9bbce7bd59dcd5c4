import { mkdtemp, realpath, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Model } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { checkBackend } from "../../backends/authoring/conformance.ts";
import { SAMPLE_FOLDER, withTemporaryFolder } from "../../backends/authoring/files.ts";
import { folderModel } from "../../backends/authoring/folder-model.ts";
import { kindOf, readLocalPlugin } from "../../backends/authoring/local.ts";
import { inSource, missingDependencies, stagePlugin } from "../../backends/authoring/trial.ts";
import { notInstalled } from "../../backends/choice.ts";
import { conversionOf } from "../../backends/conversion/converted-models.ts";
import { runConversion } from "../../backends/conversion/run.ts";
import type { BackendDeclaration } from "../../backends/types.ts";
import { Workers } from "../../backends/workers.ts";
import { Log, type Logger } from "../../log.ts";
import { createServices, type Services } from "../../services.ts";
import { defineCommand } from "../command.ts";
import { notice, noticeWarning, print } from "../output.ts";

async function sampleModel(
  { store }: Services,
  backend: BackendDeclaration,
  named: string | undefined,
  sample: string | undefined,
): Promise<Model> {
  const formats = backend.formats.map(({ name }) => name);
  const folder = named ?? sample;
  if (folder && (await kindOf(folder)) === "folder") return folderModel(folder, formats[0] ?? "unknown");
  if (named === undefined) {
    throw new BerthError(
      "invalid_request",
      `The test needs a model. Give --model, or put one in the plugin's "${SAMPLE_FOLDER}" folder.`,
    );
  }
  const { model } = await store.bundle(await store.get(named));
  if (model.format === "unknown") return { ...model, format: formats[0] ?? model.format };
  if (formats.includes(model.format)) return model;
  throw new BerthError(
    "invalid_request",
    `${named} is ${model.format}, and ${backend.name} reads ${formats.join(", ")}.`,
  );
}

/** The sample as the backend's other hooks are given it. */
async function convertedSample(
  { backends }: Services,
  backend: BackendDeclaration,
  model: Model,
  cleanUp: AsyncDisposableStack,
  signal: AbortSignal,
): Promise<Model> {
  const conversion = conversionOf(backend, model.format);
  if (!conversion) return model;
  const scratch = await realpath(await mkdtemp(join(tmpdir(), "berth-converted-")));
  cleanUp.defer(() => rm(scratch, { recursive: true, force: true }));
  const directory = join(scratch, "model");
  const files = await runConversion(backends, backend, { model, outputDirectory: directory }, { signal });
  return { ...model, format: conversion.to, directory, files };
}

/** Passes on what workers print, without the log's prefix. */
function outputLogger(show: (line: string) => void): Logger {
  const log = new Log("info");
  log.subscribe((line) => show(line.replace(/^\S+ \S+ (\[.*?\] )?/, "      | ").trimEnd()));
  return log.logger;
}

export default defineCommand({
  usage: "DIR|ARCHIVE|BACKEND",
  details:
    "Loads a model in a worker, as the daemon would, and runs each check that applies to the engine. Of a folder it tries what would be shipped.",
  examples: ["berth plugin test ./parrot", "berth plugin test llama.cpp --model smollm2"],
  flags: {
    model: {
      type: "string",
      valueHint: "MODEL|DIR",
      description: 'A stored model or a folder; the default is the plugin\'s "model" folder',
    },
    verbose: { type: "boolean", description: "Show a built-in engine's output even if no check fails" },
  },
  homeOnly: true,
  run: ({ args: [target = ""], flags, config, builtins, interrupt }) =>
    withTemporaryFolder(async (staged) => {
      const signal = interrupt();
      const isBuiltIn = builtins.some(({ name }) => name === target);
      const isLocal = !isBuiltIn && (target.includes("/") || (await kindOf(target)) !== undefined);
      const withheld: string[] = [];
      const logger = outputLogger((line) =>
        isBuiltIn && !flags.verbose ? withheld.push(line) : notice(inSource(line, staged, target)),
      );
      await using cleanUp = new AsyncDisposableStack();
      const services = cleanUp.adopt(await createServices(config, builtins), (it) => it.close());
      const workers = cleanUp.adopt(new Workers(config, logger), (it) => it.close());

      async function stage(): Promise<BackendDeclaration> {
        const files = await readLocalPlugin(target);
        const declaration = await stagePlugin(config, staged, files, target);
        const missing = missingDependencies(files);
        if (missing) noticeWarning(missing);
        return declaration;
      }

      const backend = isLocal ? await stage() : await services.backends.get(target);
      const sample = isLocal
        ? join(target, SAMPLE_FOLDER)
        : backend.entry && join(backend.entry, "..", SAMPLE_FOLDER);
      const given = await sampleModel(services, backend, flags.model, sample);
      const context = await services.backends.context(backend);
      const status = backend.probes ? await workers.probe(backend, context) : { installed: true };
      if (!status.installed) {
        // A plugin that has not been added cannot be installed in any other way.
        if (!isLocal || !backend.installable)
          throw notInstalled("The test", { backend, reason: "" }, status.detail);
        for await (const line of workers.change(backend, "install", context, signal)) notice(line);
      }
      await workers.pool.discard(backend.name);
      const model = await convertedSample(services, backend, given, cleanUp, signal);

      const counts = { passed: 0, failed: 0 };
      const lifted = workers.sandbox.lifted.get(backend.name);
      await workers.with(backend, { models: [model] }, async (worker) => {
        print(
          `It runs ${worker.protection.state === "unconfined" ? "unconfined" : "in the sandbox"}: ${worker.protection.detail}`,
        );
        const trial = { worker, context, model, threads: config.threads, signal, lifted };
        for await (const { name, problem } of checkBackend(trial)) {
          counts[problem === undefined ? "passed" : "failed"]++;
          const output = withheld.splice(0);
          if (problem === undefined) print(`ok    ${name}`);
          else {
            for (const line of output) notice(line);
            print(`FAIL  ${name}\n${inSource(problem, staged, target).replace(/^/gm, "      ")}`);
          }
        }
      });
      print(`${counts.passed} passed, ${counts.failed} failed`);
      if (counts.failed > 0) process.exitCode = 1;
    }),
});
