import { mkdir, stat, symlink } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Model } from "../../../sdk/index.ts";
import { digestOf } from "../../../spec/digest.ts";
import { BerthError } from "../../../spec/errors.ts";
import { inferFormat } from "../../../spec/format.ts";
import { adoptFile } from "../../packaging/add-blob.ts";
import { inheritFrom } from "../../packaging/derive.ts";
import { arrange, type PackageFile, type PlacedFile } from "../../packaging/files.ts";
import { buildDate, locationOf, type PackageRequest, packageModel } from "../../packaging/index.ts";
import { viewOfFile } from "../../store/blobs.ts";
import { explainFullDisk } from "../../store/full-disk.ts";
import type { Hold, Store, StoredModel } from "../../store/types.ts";
import type { BackendRegistry } from "../registry.ts";
import type { BackendDeclaration } from "../types.ts";
import { type ConversionProgress, outlivesConversion, runConversion } from "./run.ts";

const FORMAT = "gguf";

export interface GgufRequest extends PackageRequest {
  /** What errors call the source. */
  sourceName: string;
  quantization?: string;
  /** GGUF adapters, or the files of a PEFT folder. */
  adapter?: { name: string; files: readonly PackageFile[] };
  onProgress?(progress: ConversionProgress): void;
}

/** Packages a checkpoint or a GGUF model as GGUF, quantised or with an adapter. The source is read where it is. */
export async function packageGguf(
  store: Store,
  backends: BackendRegistry,
  request: GgufRequest,
): Promise<StoredModel> {
  const { from, quantization, signal, onProgress } = request;
  await using hold = await store.hold();
  const inherited = from && (await inheritFrom(await store.bundle(from)));
  const files = arrange(inherited?.files ?? [], request.files ?? []);
  const model = await linkedModel(
    store,
    hold,
    request.sourceName,
    files,
    request.format ?? inherited?.format,
  );
  const adapterFiles = arrange([], request.adapter?.files ?? []);
  const adapter = request.adapter && (await linkedModel(store, hold, request.adapter.name, adapterFiles));

  const outputDirectory = join(await hold.scratch(), "output");
  const job = { model, adapter, quantization, outputDirectory };
  const made: PlacedFile[] = [];
  try {
    const backend = await converterOf(backends, model);
    for (const { path, role } of await runConversion(backends, backend, job, { signal, onProgress })) {
      made.push({ path, role, ...(await adoptFile(store, hold, join(outputDirectory, path), request)) });
    }
  } catch (error) {
    throw explainFullDisk(error);
  }

  const weights = made.filter(({ role }) => role === "weights");
  const converted = made.filter(({ role }) => role === "adapter");
  const adapters =
    converted.length > 0 ? converted : adapterFiles.filter(({ path }) => /\.gguf$/i.test(path));
  const keeps = (file: PlacedFile): boolean =>
    model.format === FORMAT ? file.role !== "weights" || weights.length === 0 : outlivesConversion(file);
  const given = arrange([], request.files ?? []).filter(keeps);
  return await packageModel(store, {
    ...request,
    files: [...given, ...weights, ...adapters.map((file) => besideOthers(file, files))],
    keeps,
    format: FORMAT,
    created: buildDate(await newestChange(adapter ? [model, adapter] : [model], from)),
  });
}

async function converterOf(backends: BackendRegistry, { name, format }: Model): Promise<BackendDeclaration> {
  const backend = (await backends.list()).usable.find(({ formats }) =>
    formats.some((each) => each.converts?.to === FORMAT && [each.name, FORMAT].includes(format)),
  );
  if (!backend) {
    const advice = "Only a safetensors checkpoint or a GGUF model can be quantised or given an adapter.";
    throw new BerthError("invalid_request", `${name} is in the format ${format}. ${advice}`);
  }
  // The first probe also unpacks the engine, which a converting worker may not do.
  const { installed, detail } = await backends.status(backend.name);
  if (installed) return backend;
  throw new BerthError(
    "backend_unavailable",
    `${backend.name}, which converts models, cannot run here: ${detail}`,
  );
}

/** Files from anywhere as one model, by links in a scratch folder. */
async function linkedModel(
  store: Store,
  hold: Hold,
  name: string,
  files: readonly PlacedFile[],
  declared?: string,
): Promise<Model> {
  const directory = await hold.scratch();
  const listed: Model["files"] = [];
  for (const file of files) {
    const link = join(directory, file.path);
    await mkdir(dirname(link), { recursive: true });
    await symlink(await locationOf(store, hold, file), link);
    listed.push({ path: file.path, role: file.role, size: (await stat(link)).size });
  }
  const views = listed.map((file) => viewOfFile(file, join(directory, file.path)));
  const format = await inferFormat({ declared, files: views });
  return { id: digestOf(directory), name, format, directory, files: listed };
}

/** An adapter is added to those that the model has, so it goes in a folder if its name is taken. */
function besideOthers(adapter: PlacedFile, others: readonly PlacedFile[]): PlacedFile {
  let path = adapter.path;
  for (let copy = 2; others.some((other) => other.path === path); copy++) path = `${copy}/${adapter.path}`;
  return { ...adapter, path, role: "adapter" };
}

/** The date of the sources, so that the same sources always give the same model ID. */
async function newestChange(models: readonly Model[], from: StoredModel | undefined): Promise<Date> {
  // A stored model's files are as old as its pull, which differs from home to home.
  const paths = models
    .slice(from ? 1 : 0)
    .flatMap(({ directory, files }) =>
      files
        .filter(({ role }) => role === "weights" || role === "adapter")
        .map(({ path }) => join(directory, path)),
    );
  const times = await Promise.all(paths.map(async (path) => (await stat(path)).mtimeMs));
  return new Date(Math.max((from?.created ?? 0) * 1000, ...times));
}
