import { digestOf } from "../../../spec/digest.ts";
import { BerthError } from "../../../spec/errors.ts";
import { OCI_MANIFEST } from "../../../spec/media-types.ts";
import type { Config } from "../../config/types.ts";
import { pullArtifact, pushArtifact } from "../../distribution/index.ts";
import { PLATFORM } from "../../runtime/machine.ts";
import { unpackPlugin } from "./archive.ts";
import { MAX_PLUGIN_BYTES, type PluginFiles } from "./files.ts";
import type { PluginVariant } from "./variants.ts";

const ARTIFACT_TYPE = "application/vnd.berth.plugin.v1";
const CONFIG_TYPE = "application/vnd.berth.plugin.config.v1+json";
const LAYER_TYPE = "application/vnd.berth.plugin.layer.v1.tar+gzip";
/** A type of its own, so that a Berth that knows no platforms does not take the first for its own. */
const PLATFORM_LAYER_TYPE = "application/vnd.berth.plugin.platform-layer.v1.tar+gzip";
const PLATFORM_ANNOTATION = "vnd.berth.plugin.platform";

/** A plugin is code, so a mistyped folder must never turn into a download from a default registry. */
export function namesRegistry(reference: string): boolean {
  return /^(localhost|[\w-]+(\.[\w-]+)+|[\w-]+(?=:\d)|\[[\d:a-f]+\])(:\d+)?\/[^/]/i.test(reference);
}

/** Returns the digest of the manifest, which has a layer for each variant. */
export async function pushPlugin(
  config: Config,
  reference: string,
  variants: readonly PluginVariant[],
  signal: AbortSignal,
): Promise<string> {
  const [{ name = "", description = "" } = {}] = variants;
  const platforms = new Set(variants.map(({ platform }) => platform));
  if (platforms.size < variants.length || variants.some((variant) => variant.name !== name)) {
    const given = variants
      .map(({ name, platform = "every platform" }) => `${name} for ${platform}`)
      .join(", ");
    throw new BerthError("invalid_request", `Give one plugin, and each platform once. These are: ${given}.`);
  }
  const describe = (mediaType: string, bytes: Uint8Array) => ({
    mediaType,
    digest: digestOf(bytes),
    size: bytes.length,
  });
  const about = Buffer.from(JSON.stringify({ name, description }));
  const manifest = JSON.stringify({
    schemaVersion: 2,
    mediaType: OCI_MANIFEST,
    artifactType: ARTIFACT_TYPE,
    config: describe(CONFIG_TYPE, about),
    layers: variants.map(({ archive, platform }) =>
      platform
        ? { ...describe(PLATFORM_LAYER_TYPE, archive), annotations: { [PLATFORM_ANNOTATION]: platform } }
        : describe(LAYER_TYPE, archive),
    ),
  });
  return pushArtifact(
    config,
    reference,
    { manifest: Buffer.from(manifest), blobs: [about, ...variants.map(({ archive }) => archive)] },
    { signal },
  );
}

export async function pullPlugin(
  config: Config,
  reference: string,
  signal: AbortSignal,
): Promise<{ files: PluginFiles; digest: string }> {
  const refuse = (reason: string): BerthError =>
    new BerthError(
      "invalid_request",
      `${reference} is not a plugin that this Berth reads: ${reason}. For a model, use "berth pull".`,
    );
  const { layers, digest } = await pullArtifact(config, reference, {
    signal,
    maxBytes: MAX_PLUGIN_BYTES,
    accept({ artifactType, config }) {
      if (config.mediaType !== CONFIG_TYPE) throw refuse(`its type is ${artifactType ?? config.mediaType}`);
    },
    select(all) {
      const builds = all.filter(({ mediaType }) => mediaType === PLATFORM_LAYER_TYPE);
      const platforms = builds.map(({ annotations }) => annotations?.[PLATFORM_ANNOTATION]);
      const chosen =
        builds[platforms.indexOf(PLATFORM)] ?? all.find(({ mediaType }) => mediaType === LAYER_TYPE);
      if (chosen || builds.length === 0) return chosen ? [chosen] : [];
      throw new BerthError(
        "invalid_request",
        `${reference} is built for ${platforms.join(", ")}, and this is ${PLATFORM}. Ask its author for that variant.`,
      );
    },
  });
  const [layer] = layers;
  if (!layer) throw refuse("it has no layer of code");
  return { files: await unpackPlugin(layer.bytes, reference), digest };
}
