import { join } from "node:path";
import { BerthError, type Model, readGguf } from "../../../sdk/index.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import type { Weights } from "../model/weights.ts";
import { gpusOf } from "../native/devices.ts";
import type { Library } from "../native/library.ts";
import type { Options } from "../options.ts";
import type { SideThread } from "../prompt/side-thread.ts";
import { NO_VISION } from "./files.ts";
import { Projector } from "./projector.ts";
import { Vision } from "./vision.ts";

export interface VisionSettings {
  options: Options;
  /** Left out, the projector runs on the CPU. */
  device?: Pointer;
  batchSize: number;
}

export function projectorPathOf({ files, directory }: Model): string | undefined {
  const file = files.find(({ role }) => role === "projector");
  return file && join(directory, file.path);
}

/** The GPU of that name, unless the options keep the projector on the CPU. */
export function projectorDevice(
  library: Library,
  name: string | undefined,
  options: Options,
): Pointer | undefined {
  return options.projectorOffload === false
    ? undefined
    : gpusOf(library).find((gpu) => gpu.name === name)?.pointer;
}

/** Some projectors are for sound alone. */
export async function sees(model: Model): Promise<boolean> {
  const path = projectorPathOf(model);
  const header = path === undefined ? undefined : await readGguf(path).catch(() => undefined);
  return header?.metadata["clip.has_vision_encoder"] === true;
}

/** What reads a model's images, or why nothing can. A projector at fault does not keep the model from text. */
export async function loadVision(
  weights: Weights,
  thread: SideThread,
  { options, device, batchSize }: VisionSettings,
): Promise<Vision | string> {
  const { model } = weights.facts;
  const [folder, path] = [weights.native.visionFolder, projectorPathOf(model)];
  if (path === undefined) return `${model.name} has no projector, so it cannot read images.`;
  if (folder === undefined) return NO_VISION;
  try {
    const projector = await Projector.load(weights, { folder, path, options, device });
    thread.start();
    return new Vision(
      projector,
      (base64, signal) => thread.run("decodeImage", { base64, folder }, signal),
      batchSize,
    );
  } catch (error) {
    const { code, message } = BerthError.from(error);
    const fault = `The projector of ${model.name} did not load: ${message.replaceAll("\n", "; ")}.`;
    if (code === "insufficient_memory") throw new BerthError(code, fault);
    console.error(fault);
    return `${fault} Package the model with its own projector.`;
  }
}
