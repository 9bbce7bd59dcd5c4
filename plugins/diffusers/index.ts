import { type Backend, defineBackend } from "../../sdk/index.ts";
import { lazyHooks } from "../shared/lazy.ts";
import { pythonNeeds } from "../shared/options.ts";
import { type DiffusersSpecs, OPTIONS } from "./options.ts";

export const diffusers: Backend = defineBackend({
  apiVersion: 1,
  name: "diffusers",
  description: "Hugging Face diffusers, for image models",
  formats: [{ name: "dduf" }, { name: "diffusers" }],
  platforms: ["darwin-arm64", "linux-x64", "linux-arm64"],
  options: OPTIONS,
  needs: pythonNeeds("~/.docker/model-runner/diffusers/bin/python3"),
  ...lazyHooks<DiffusersSpecs>(() => import("./hooks.ts")),
  estimate: async (context) => (await import("./hooks.ts")).estimate(context),
});
