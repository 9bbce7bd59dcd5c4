import type { PlanContext } from "../../../sdk/index.ts";
import type { Native } from "../native/start.ts";
import type { LlamaCppSpecs } from "../options.ts";
import { projectorBytes } from "../vision/library.ts";
import { projectorDevice, projectorPathOf } from "../vision/load.ts";

/** Stands for a projector's working memory where its file cannot be measured, as before a download. */
const ENCODING_BYTES = 512 * 1024 ** 2;

/** What the model's projector will take on the GPU of that name, or with none in RAM. */
export async function projectorNeed(
  native: Native,
  { model, options }: PlanContext<LlamaCppSpecs>,
  gpu: string | undefined,
): Promise<number> {
  const [folder, path] = [native.visionFolder, projectorPathOf(model)];
  if (folder === undefined || path === undefined) return 0;
  const settings = { folder, path, options, device: projectorDevice(native, gpu, options) };
  const fileBytes = model.files.find(({ role }) => role === "projector")?.size ?? 0;
  return (await projectorBytes(native, settings)) || fileBytes + ENCODING_BYTES;
}
