import { type Backend, defineBackend } from "../../sdk/index.ts";
import { lazyHooks } from "../shared/lazy.ts";
import { type LlamaServerSpecs, OPTIONS } from "./options.ts";

export const llamaServer: Backend = defineBackend({
  apiVersion: 1,
  name: "llama-server",
  description:
    "llama.cpp's own server, for ROCm, a newer llama.cpp, or a flag that the built-in engine lacks",
  formats: [{ name: "gguf", projector: true }],
  options: OPTIONS,
  draftModels: true,
  needs: { programs: ["llama-server", { option: "path" }] },
  ...lazyHooks<LlamaServerSpecs>(() => import("./hooks.ts")),
  plan: async (context) => (await import("./hooks.ts")).plan(context),
});
