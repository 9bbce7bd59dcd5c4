import { type Backend, defineBackend } from "../../sdk/index.ts";
import { lazyHooks } from "../shared/lazy.ts";
import { pythonNeeds } from "../shared/options.ts";
import { OPTIONS, type VllmSpecs } from "./options.ts";

export const vllm: Backend = defineBackend({
  apiVersion: 1,
  name: "vllm",
  description: "vLLM, for safetensors models on Linux",
  installSize: "6 GB or more",
  formats: [{ name: "safetensors", priority: 10 }],
  platforms: ["linux-x64", "linux-arm64"],
  options: OPTIONS,
  draftModels: true,
  // Its processes meet on ports, even on one machine.
  needs: { ...pythonNeeds("vllm"), server: "port", network: { option: "masterAddress" } },
  ...lazyHooks<VllmSpecs>(() => import("./hooks.ts")),
  cluster: async (context) => (await import("./hooks.ts")).cluster(context),
  loadRank: async (context) => (await import("./hooks.ts")).loadRank(context),
  plan: async (context) => (await import("./hooks.ts")).plan(context),
});
