import { type BackendContext, BerthError, type Platform } from "../../../sdk/index.ts";
import { type GpuSigns, gpuSigns } from "../../shared/gpu-signs.ts";
import type { NativePackages } from "../../shared/native/packages.ts";
import type { LlamaCppSpecs } from "../options.ts";
import { cudaBuild } from "./cuda/start.ts";
import type { Build } from "./library.ts";
import { openBuild } from "./open-build.ts";
import { Setback } from "./setback.ts";
import { vulkanBuild } from "./vulkan.ts";

const GPU_BUILDS = {
  cuda: { label: "CUDA", open: cudaBuild },
  vulkan: { label: "Vulkan", open: vulkanBuild },
} as const;
const BASE_PACKAGES: Readonly<Record<Platform, string>> = {
  "darwin-arm64": "mac-arm64-metal",
  "darwin-x64": "mac-x64",
  "linux-arm64": "linux-arm64",
  "linux-x64": "linux-x64",
};

type GpuKind = keyof typeof GPU_BUILDS;

export interface ChosenBuild {
  build: Build;
  /** Why each better build was passed over. */
  notes: string[];
  gpuWarning?: string;
}

/** The best build that works here. */
export async function chooseBuild(
  packages: NativePackages,
  context: BackendContext<LlamaCppSpecs>,
  signs: GpuSigns = gpuSigns(),
): Promise<ChosenBuild> {
  const wanted = context.options.gpu;
  const base = BASE_PACKAGES[context.platform];
  const metal = base.endsWith("metal") && (wanted === "auto" || wanted === "metal");
  const notes: string[] = [];
  if (wanted === "off") notes.push("The GPU is turned off by the gpu option.");
  if (wanted === "metal" && !metal) notes.push("Metal is not in use: it needs Apple silicon.");

  // The user hears of one setback: that of the best build for the GPU that is here, or of the one that they named.
  const suited: GpuKind = signs.vendors.includes("NVIDIA") ? "cuda" : "vulkan";
  const expected = wanted === "auto" ? signs.vendors.length > 0 && suited : wanted;
  let warning: ((place: string) => string) | undefined;
  for (const kind of ["cuda", "vulkan"] as const) {
    if (wanted !== kind && (wanted !== "auto" || !context.platform.startsWith("linux"))) continue;
    const { label, open } = GPU_BUILDS[kind];
    try {
      const build = await open(packages, context, signs);
      return { build, notes, gpuWarning: warning?.("through Vulkan, which is slower than CUDA") };
    } catch (error) {
      context.signal.throwIfAborted();
      const note = `${label} is not in use: ${BerthError.from(error).message}.`;
      const step = error instanceof Setback ? error.step : 'See "berth logs"';
      notes.push(note);
      if (kind === expected)
        warning = (place) => `Models run ${place}. ${note} ${step}. Then run "berth shutdown".`;
    }
  }
  const build = { ...(await openBuild(packages, context, base)), gpu: metal };
  return { build, notes, gpuWarning: warning?.("on the CPU, not the GPU") };
}
