import { type Backend, defineBackend } from "../../sdk/index.ts";
import { lazyHooks } from "../shared/lazy.ts";
import { pythonNeeds } from "../shared/options.ts";
import { type MlxSpecs, OPTIONS } from "./options.ts";

export const mlx: Backend = defineBackend({
  apiVersion: 1,
  name: "mlx",
  description: "mlx-lm, for MLX and safetensors models; slow without Apple silicon",
  formats: [{ name: "mlx" }, { name: "safetensors" }],
  platforms: ["darwin-arm64", "linux-x64", "linux-arm64"],
  options: OPTIONS,
  draftModels: true,
  needs: pythonNeeds(),
  ...lazyHooks<MlxSpecs>(() => import("./hooks.ts")),
  plan: async (context) => (await import("./hooks.ts")).plan(context),
});
