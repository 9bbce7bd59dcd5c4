import { type ModelSummary, parseConfig, withoutEmpty } from "../../spec/config.ts";
import { type FileView, inferFormat, UNKNOWN_FORMAT, unlessInvalid } from "../../spec/format.ts";
import { type PlannedLayer, planLayers, roleInArchive, withRolesSettled } from "../../spec/layers.ts";
import type { ModelManifest } from "../../spec/manifest.ts";
import { safePath } from "../../spec/paths.ts";
import { summarizeWeights } from "../../spec/summary.ts";
import { formatBytes } from "../../spec/units.ts";
import { SHARD } from "../../spec/weights.ts";
import type { ModelExtra, StoredModel } from "./types.ts";

export type Description = Pick<StoredModel, "created" | "size" | "summary" | "extras" | "problem">;

type View = (layer: PlannedLayer) => FileView;

/** Describes a model from its manifest and config. What those leave out, the weights' headers tell through `view`. */
export async function describeModel(
  manifest: ModelManifest,
  config: Uint8Array,
  view?: View,
): Promise<Description> {
  // A plain artifact's config may be any file at all.
  const { summary, created } = parseConfig(manifest.flavour === "plain" ? new Uint8Array() : config);
  const size = manifest.layers.reduce((sum, layer) => sum + layer.size, 0);
  const isBare = !(summary.parameters && summary.quantization && summary.architecture);
  const { files, complete } = await filesOf(manifest, view, isBare);
  const format = await inferFormat({
    declared: summary.format,
    mediaTypes: manifest.layers.map(({ mediaType }) => mediaType),
    files,
  });
  if (format !== UNKNOWN_FORMAT) summary.format = format;
  const extras = extrasOf(manifest);
  // A config's size is that of the weights alone.
  if (!summary.size || extras) summary.size = formatBytes(size);
  const isCountable = complete || (format !== "diffusers" && !files.some(({ path }) => SHARD.test(path)));
  const read = isBare && isCountable ? await unlessInvalid(summarizeWeights(format, files)) : undefined;
  // A config's context size is a wish, and the trained one is not.
  const filled = withoutEmpty<ModelSummary>({ ...read, context_size: null, ...summary });
  return { created: created || createdAt(manifest), size, summary: filled, ...(extras && { extras }) };
}

function extrasOf(manifest: ModelManifest): ModelExtra[] | undefined {
  const extras = withRolesSettled(planLayers(manifest), manifest).flatMap(({ role, path, layer }) =>
    role === "projector" || role === "adapter" ? [{ role, path, size: layer.size }] : [],
  );
  return extras.length > 0 ? extras : undefined;
}

function createdAt({ annotations }: ModelManifest): number {
  return Math.max(
    0,
    Math.floor(Date.parse(annotations?.["org.opencontainers.image.created"] ?? "") / 1000) || 0,
  );
}

/** It is not `complete` if an archive could not be read to its end. */
async function filesOf(
  manifest: ModelManifest,
  view: View | undefined,
  lookInside: boolean,
): Promise<{ files: FileView[]; complete: boolean }> {
  const files: FileView[] = [];
  let complete = true;
  for (const layer of planLayers(manifest)) {
    if (!view || (layer.archive && !lookInside)) files.push(layer);
    else if (!layer.archive) files.push(view(layer));
    else {
      const before = files.length;
      complete = ((await unlessInvalid(addEntries(files, layer, view(layer)))) ?? false) && complete;
      if (files.length === before) files.push(layer);
    }
  }
  files.sort((a, b) => (a.path < b.path ? -1 : 1));
  return { files: withRolesSettled(files, manifest), complete };
}

async function addEntries(
  files: FileView[],
  layer: PlannedLayer,
  { open }: FileView,
): Promise<true | undefined> {
  const { tarEntries, tarIn } = await import("../../spec/tar.ts");
  const { archive = "tar", label } = layer;
  return open?.(async (reader) => {
    for await (const { offset, size, ...entry } of tarEntries(tarIn(reader, archive))) {
      const path = safePath(entry.path, label);
      files.push({
        path,
        role: roleInArchive(layer, path),
        open: (use) =>
          open((again) => {
            const tar = tarIn(again, archive);
            return use({ name: path, size, read: (from, length) => tar.read(offset + from, length) });
          }),
      });
    }
    return true as const;
  });
}
