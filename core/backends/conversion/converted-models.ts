import { statSync } from "node:fs";
import { link, mkdir, readdir, realpath, rename, symlink, writeFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import * as v from "valibot";
import type { Conversion, Model, ModelFile } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import type { Logger } from "../../log.ts";
import { readTextIfExists } from "../../runtime/files.ts";
import { ListedFiles } from "../../store/bundle/index.ts";
import { explainFullDisk } from "../../store/full-disk.ts";
import { removePaths } from "../../store/garbage.ts";
import { withStoreLock } from "../../store/lock.ts";
import type { Store } from "../../store/types.ts";
import type { BackendRegistry } from "../registry.ts";
import type { BackendDeclaration } from "../types.ts";
import { type ConversionProgress, outlivesConversion, runConversion } from "./run.ts";

const RECORD = "files.json";
const FILES = "model";
const FileList = v.pipe(v.string(), v.parseJson(), ListedFiles);

/** How a backend converts models of this format, if it does. */
export function conversionOf(backend: BackendDeclaration, format: string): Conversion | undefined {
  return backend.formats.find(({ name }) => name === format)?.converts;
}

/**
 * Models as a backend that converts them is given them. Each is made once, beside the folder of its source in
 * the model's bundle, and so is counted and removed with the model.
 */
export class ConvertedModels {
  /** The conversions under way, by model ID. */
  readonly progress = new Map<string, ConversionProgress>();
  /** By folder. A refusal stays, since asking again would start a worker for every listing. */
  private readonly underWay = new Map<string, Promise<Model>>();

  constructor(
    private readonly store: Store,
    private readonly backends: BackendRegistry,
    private readonly logger: Logger,
  ) {}

  /** The model to load. Callers share a conversion, which goes on if they leave: the next request needs it too. */
  whole(backend: BackendDeclaration, model: Model): Promise<Model> {
    return this.obtain(backend, model, false);
  }

  /** The model to describe and to size. Until it is first loaded, that may be only its headers. */
  async preview(backend: BackendDeclaration, model: Model): Promise<Model> {
    const conversion = conversionOf(backend, model.format);
    if (!conversion?.headersOnly) return this.whole(backend, model);
    const folder = folderOf(backend, model, conversion, false);
    return (await readConverted(folder, model, conversion)) ?? this.obtain(backend, model, true);
  }

  private async obtain(backend: BackendDeclaration, model: Model, headersOnly: boolean): Promise<Model> {
    const conversion = conversionOf(backend, model.format);
    if (!conversion) return model;
    const folder = folderOf(backend, model, conversion, headersOnly);
    const known = this.underWay.get(folder);
    if (known) return known;
    const made = readConverted(folder, model, conversion).then(
      (found) => found ?? this.convert(backend, model, conversion, headersOnly),
    );
    this.underWay.set(folder, made);
    made.then(
      () => this.underWay.delete(folder),
      (error) => BerthError.is(error, "unsupported_setting") || this.underWay.delete(folder),
    );
    return made;
  }

  /** Converts aside and renames, so that the result is whole or absent. */
  private async convert(
    backend: BackendDeclaration,
    model: Model,
    conversion: Conversion,
    headersOnly: boolean,
  ): Promise<Model> {
    const folder = folderOf(backend, model, conversion, headersOnly);
    const onProgress = ({ done, total }: ConversionProgress): void => {
      if (!headersOnly) this.progress.set(model.id, { done, total });
    };
    try {
      if (!headersOnly) this.logger.info(`Converting ${model.name} for ${backend.name}`);
      await using hold = await this.store.hold();
      const scratch = await hold.scratch();
      const outputDirectory = join(scratch, FILES);
      const job = { model, outputDirectory, headersOnly };
      const written = await runConversion(this.backends, backend, job, { onProgress });
      const kept = model.files.filter(
        (file) => outlivesConversion(file) && !written.some(({ path }) => path === file.path),
      );
      for (const { path } of kept) {
        const [source, target] = [await realpath(join(model.directory, path)), join(outputDirectory, path)];
        await mkdir(dirname(target), { recursive: true });
        await link(source, target).catch(() => symlink(source, target));
      }
      const files = [...written, ...kept];
      await writeFile(join(scratch, RECORD), JSON.stringify(files));
      await withStoreLock(this.store.home, async () => {
        // Another daemon on this home may have finished first, and may be using its result.
        if (await readConverted(folder, model, conversion)) return;
        await removePaths([folder, ...(await otherRevisions(folder))]);
        await rename(scratch, folder);
      });
      return { ...model, format: conversion.to, directory: join(folder, FILES), files };
    } catch (error) {
      // The model may have been removed meanwhile, which is then the cause.
      if (!headersOnly) await this.store.get(model.id);
      throw explainFullDisk(error);
    } finally {
      if (!headersOnly) this.progress.delete(model.id);
    }
  }
}

function folderOf(
  backend: BackendDeclaration,
  model: Model,
  { revision }: Conversion,
  headersOnly: boolean,
): string {
  return join(
    dirname(model.directory),
    `${headersOnly ? "headers" : "converted"}-${backend.name}@${revision}`,
  );
}

async function otherRevisions(folder: string): Promise<string[]> {
  const stem = basename(folder).replace(/[^@]*$/, "");
  const names = await readdir(dirname(folder));
  return names.filter((name) => name.startsWith(stem)).map((name) => join(dirname(folder), name));
}

async function readConverted(folder: string, source: Model, { to }: Conversion): Promise<Model | undefined> {
  const files = v.safeParse(FileList, await readTextIfExists(join(folder, RECORD)));
  const directory = join(folder, FILES);
  const isWhole = ({ path, size }: ModelFile): boolean =>
    statSync(join(directory, path), { throwIfNoEntry: false })?.size === size;
  return files.success && files.output.every(isWhole)
    ? { ...source, format: to, directory, files: files.output }
    : undefined;
}
