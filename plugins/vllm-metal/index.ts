import { type Backend, defineBackend } from "../../sdk/index.ts";
import { lazyHooks } from "../shared/lazy.ts";
import { pythonNeeds } from "../shared/options.ts";
import { COMMON_OPTIONS, type CommonSpecs } from "../vllm/options.ts";

export const vllmMetal: Backend = defineBackend({
  apiVersion: 1,
  name: "vllm-metal",
  description: "vLLM on Apple silicon, for safetensors and MLX models",
  installSize: "a few GB",
  formats: [
    { name: "safetensors", priority: 10 },
    { name: "mlx", priority: 10 },
  ],
  platforms: ["darwin-arm64"],
  options: COMMON_OPTIONS,
  draftModels: true,
  needs: {
    ...pythonNeeds("~/.venv-vllm-metal/bin/python3", "~/.docker/model-runner/vllm-metal/bin/python3"),
    server: "port",
  },
  ...lazyHooks<CommonSpecs>(() => import("./hooks.ts")),
  plan: async (context) => (await import("./hooks.ts")).plan(context),
});
