import { basename } from "node:path";
import { withFileReader } from "../../sdk/file-reader.ts";
import type { FormatSupport } from "../../sdk/index.ts";
import { unlessInvalid } from "../../spec/format.ts";
import { readGgufHeader } from "../../spec/gguf/header.ts";
import { type GgufReader, type Obstacle, obstacleIn } from "../../spec/gguf/obstacles.ts";
import { planLayers } from "../../spec/layers.ts";
import { parseManifest } from "../../spec/manifest.ts";
import { isHelper } from "../../spec/weights.ts";
import { ifExists } from "../runtime/files.ts";
import type { Store, StoredModel } from "../store/types.ts";

/** What must be known of the backends to tell whether a model will run. */
export interface BackendRoster {
  list(): Promise<{ usable: readonly { name: string; formats: readonly FormatSupport[] }[] }>;
  status(name: string): Promise<{ installed: boolean }>;
}

/** Best first. */
export async function ggufReaders(backends: BackendRoster): Promise<GgufReader[]> {
  const readers = (await backends.list()).usable.flatMap(({ name, formats }) => {
    const isInstalled = async (): Promise<boolean> =>
      (await backends.status(name).catch(() => undefined))?.installed ?? false;
    return formats.flatMap((format) => (format.name === "gguf" ? { ...format, name, isInstalled } : []));
  });
  return readers.sort((a, b) => (b.priority ?? 0) - (a.priority ?? 0));
}

/** What stands in the way of running a GGUF file. Damage is for others to report. */
export async function obstacleOfFile(
  backends: BackendRoster,
  path: string,
  name = basename(path),
): Promise<Obstacle | undefined> {
  if (isHelper(name)) return undefined;
  const header = await ifExists(unlessInvalid(withFileReader(path, readGgufHeader)));
  return header && obstacleIn(header, name, await ggufReaders(backends));
}

export async function obstacleOfStored(
  backends: BackendRoster,
  store: Store,
  model: StoredModel,
): Promise<Obstacle | undefined> {
  if (model.summary.format !== "gguf") return undefined;
  const layers = planLayers(parseManifest(await store.readManifest(model.id)));
  const weights = layers.find(({ role, archive }) => role === "weights" && !archive);
  return weights && obstacleOfFile(backends, store.blobPath(weights.layer.digest), model.tags[0] ?? model.id);
}
