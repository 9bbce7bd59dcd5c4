import { type Backend, defineBackend } from "../../sdk/index.ts";
import type { NativePackages } from "../shared/native/packages.ts";
import { CONVERTER_REVISION } from "./convert/revision.ts";
import type { DownloadCuda } from "./native/cuda/install.ts";
import { RELEASE } from "./native/release.ts";
import { OPTIONS } from "./options.ts";
import { visionPackageOf } from "./vision/files.ts";

/** Without `downloadCuda`, it has no install. */
export function llamaCpp(packages: NativePackages, downloadCuda?: DownloadCuda): Backend {
  // The daemon reads the declaration and runs no hook, so it never pays for the engine's code.
  const hooks = () => import("./hooks.ts");
  const cuda = () => import("./native/cuda/install.ts");
  const projector = packages.has(visionPackageOf(`${process.platform}-${process.arch}`));
  const architectures = { release: `llama.cpp ${RELEASE.name}`, names: RELEASE.architectures };
  return defineBackend({
    apiVersion: 1,
    name: "llama.cpp",
    description: "The built-in engine for GGUF models, and for checkpoints that it converts",
    formats: [
      { name: "gguf", priority: 10, projector, architectures },
      // Any installed backend that runs a checkpoint as it is comes first.
      {
        name: "safetensors",
        priority: -10,
        converts: { to: "gguf", revision: CONVERTER_REVISION, headersOnly: true },
      },
    ],
    options: OPTIONS,
    draftModels: true,
    needs: { server: "none", promptCache: true, unpacks: true },
    probe: async (context) => (await hooks()).probe(packages, context),
    convert: async (context) => (await hooks()).convert(packages, context),
    install:
      downloadCuda &&
      async function* (context) {
        yield* (await cuda()).installCuda(packages, downloadCuda, context);
      },
    uninstall: async (context) => (await cuda()).uninstallCuda(context),
    describe: async (context) => (await hooks()).describe(packages, context),
    plan: async (context) => (await hooks()).plan(packages, context),
    load: async (context) => (await hooks()).load(packages, context),
  });
}
