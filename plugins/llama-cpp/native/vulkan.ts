import { join } from "node:path";
import { type BackendContext, BerthError } from "../../../sdk/index.ts";
import type { GpuSigns } from "../../shared/gpu-signs.ts";
import { isFastIntegrated } from "../../shared/integrated-gpus.ts";
import type { NativePackages } from "../../shared/native/packages.ts";
import type { LlamaCppSpecs } from "../options.ts";
import type { Build } from "./library.ts";
import { openBuild, patchedBackend } from "./open-build.ts";
import { Setback } from "./setback.ts";
import { type TriedDevice, tryBuild } from "./trial.ts";

const SOFTWARE_DEVICE = /llvmpipe|lavapipe|swiftshader/i;

/** The Vulkan build, if it has a GPU that is worth using. Otherwise it throws a `Setback`. */
export async function vulkanBuild(
  packages: NativePackages,
  context: BackendContext<LlamaCppSpecs>,
  signs: GpuSigns,
): Promise<Build> {
  const { options, platform, signal } = context;
  const name = `${platform}-vulkan`;
  const isAsked = options.gpu === "vulkan" || options.softwareGpu;
  // Looking for a device first spares a machine without one from unpacking the build.
  if (!isAsked && signs.renderNodes === "absent" && signs.nvidiaDriver === "absent")
    throw new Setback("no device was found", vulkanStep(signs));
  if (!packages.has(name)) {
    throw new Setback(
      "this copy of Berth was built without it",
      "Put a llama-server that was built for this GPU on the PATH",
    );
  }
  try {
    const build = await openBuild(packages, context, name);
    if (options.softwareGpu) build.environment.GGML_VK_VISIBLE_DEVICES = "0";
    build.extraBackend = await patchedBackend(build, join(build.directory, "libggml-vulkan.so"), context);
    const devices = await tryBuild(build, signal);
    const emulated = devices.find(({ description }) => SOFTWARE_DEVICE.test(description));
    if (emulated && !options.softwareGpu) throw new Error(`${emulated.description} is emulated by the CPU`);
    if (!isAsked) refuseSlow(devices);
    return build;
  } catch (error) {
    throw error instanceof Setback ? error : new Setback(BerthError.from(error).message, vulkanStep(signs));
  }
}

export function refuseSlow(devices: readonly TriedDevice[]): void {
  if (devices.some(({ description, integrated }) => !integrated || isFastIntegrated(description))) return;
  throw new Setback(
    `${devices[0]?.description} is an integrated GPU that may be slower than the CPU`,
    'In config.yaml, set backends.llama.cpp.gpu to "vulkan" to use it, or to "off" to end this warning',
  );
}

export function vulkanStep({ renderNodes }: Pick<GpuSigns, "renderNodes">): string {
  return {
    absent: "Load the GPU's kernel driver, or give the container --device /dev/dri",
    denied:
      'Join the group that owns /dev/dri/renderD*, as with "sudo usermod -aG render $USER", and log in again',
    ready: "Install a Vulkan 1.2 driver, such as the packages libvulkan1 and mesa-vulkan-drivers",
  }[renderNodes];
}
