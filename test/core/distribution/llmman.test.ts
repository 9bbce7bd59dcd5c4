// ModelPacks as llmman writes them, which is also how Docker Hub's `ai/` models are reported to be made.
import { expect, test } from "bun:test";
import { join } from "node:path";
import { findForeignModels, importModel } from "../../../core/packaging/import.ts";
import { buildTar, bytesOf, CNCF, writeTree } from "../../support/artifacts.ts";
import { sha256, startFakeRegistry } from "../../support/fake-registry.ts";
import { sampleGguf } from "../../support/gguf-writer.ts";
import { transferHome } from "../../support/transfer.ts";

const FILES = {
  "Model-Q4_K_M.gguf": ["weight", sampleGguf({ bytes: 4000, metadata: { "general.file_type": 15 } })],
  // Only its name and header tell a projector from the weights.
  "mmproj-F16.gguf": ["weight", sampleGguf({ seed: 2, metadata: { "general.architecture": "clip" } })],
  LICENSE: ["doc", bytesOf("Apache")],
};

/** `transfer` and `pull` write raw layers, and `build` one tar for each file. The config holds no figures. */
function llmmanPack(packing) {
  const blobs = new Map();
  const describe = (mediaType, bytes, annotations) => {
    blobs.set(sha256(bytes), bytes);
    return { mediaType, digest: sha256(bytes), size: bytes.length, annotations };
  };
  const layers = Object.entries(FILES).map(([name, [kind, data]]) =>
    describe(`${CNCF}${kind}.v1.${packing}`, packing === "raw" ? data : buildTar([{ name, data }]), {
      "org.cncf.model.filepath": name,
    }),
  );
  const config = {
    descriptor: { licenses: ["Apache-2.0"] },
    modelfs: { type: "layers", diffIds: layers.map(({ digest }) => digest) },
    config: { format: "gguf", capabilities: { inputTypes: ["text", "image"], outputTypes: ["text"] } },
  };
  const manifest = {
    schemaVersion: 2,
    mediaType: "application/vnd.oci.image.manifest.v1+json",
    artifactType: `${CNCF}manifest.v1+json`,
    config: describe(`${CNCF}config.v1+json`, bytesOf(config)),
    layers,
    annotations: { "ai.model.repo": "acme/Model-GGUF", "org.cncf.model.filepath": "Model-Q4_K_M.gguf" },
  };
  return { manifest, blobs, descriptor: describe(manifest.mediaType, bytesOf(manifest)) };
}

async function expectWhole(store, model) {
  expect(model.summary).toMatchObject({ format: "gguf", quantization: "Q4_K_M", architecture: "llama" });
  const { files } = (await store.bundle(model)).model;
  expect(Object.fromEntries(files.map(({ path, role }) => [path, role]))).toMatchObject({
    "Model-Q4_K_M.gguf": "weights",
    "mmproj-F16.gguf": "projector",
  });
}

test.each(["raw", "tar"])("a ModelPack of %s layers is pulled, with its projector", async (packing) => {
  await using registry = await startFakeRegistry();
  using berth = await transferHome();
  const { manifest, blobs } = llmmanPack(packing);
  for (const bytes of blobs.values()) registry.describe("", bytes);
  registry.addManifest("ai/model:latest", manifest);
  await expectWhole(berth.store, (await berth.pull(`${registry.host}/ai/model`)).model);
});

test("llmman's store is imported under its names", async () => {
  using berth = await transferHome();
  const { blobs, descriptor } = llmmanPack("raw");
  const manifests = ["docker.io/ai/model", "hf.co/acme/Model-GGUF:Q4_K_M"].map((name) => ({
    ...descriptor,
    annotations: { "org.opencontainers.image.ref.name": name },
  }));
  const root = writeTree(join(berth.store.home, "llmman"), {
    "index.json": { schemaVersion: 2, manifests },
    ...Object.fromEntries([...blobs].map(([digest, bytes]) => [`blobs/${digest.replace(":", "/")}`, bytes])),
  });
  const [foreign, ...others] = await findForeignModels("llmman", root);
  expect(others).toEqual([]);
  const { model } = await importModel(berth.store, foreign, {});
  expect(model.tags).toEqual([
    "docker.io/ai/model:latest",
    expect.stringMatching(/acme\/model-gguf:Q4_K_M$/),
  ]);
  await expectWhole(berth.store, model);
});
