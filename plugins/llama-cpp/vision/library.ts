import { join } from "node:path";
import type { Functions, Pointer, Struct } from "../../shared/native/ffi.ts";
import { flashAttentionOf } from "../model/layout.ts";
import type { STRUCTS } from "../native/declarations.ts";
import { libraryFile } from "../native/library.ts";
import type { Native } from "../native/start.ts";
import type { Options } from "../options.ts";
import { FUNCTIONS } from "./declarations.ts";
import { VISION_FILES } from "./files.ts";

export type Mtmd = Functions<typeof FUNCTIONS, typeof STRUCTS>;

let opened: Mtmd | undefined;

/** libmtmd, from the folder of the vision package. */
export function openMtmd({ koffi, binder, build, logger }: Native, folder: string): Mtmd {
  if (opened) return opened;
  // It looks for their functions among all that the process shares.
  for (const name of ["ggml-base", "ggml", "llama"] as const) {
    koffi.load(libraryFile(build.directory, name), { global: true });
  }
  opened = binder.bind(koffi.load(join(folder, VISION_FILES.library)), FUNCTIONS);
  opened.mtmd_log_set(logger, null);
  return opened;
}

export interface ProjectorSettings {
  /** The vision package's. */
  folder: string;
  path: string;
  options: Options;
  /** Left out, the projector runs on the CPU. */
  device?: Pointer;
}

export function projectorParams(
  mtmd: Mtmd,
  { options, device }: ProjectorSettings,
  threads: number,
): Struct<typeof STRUCTS.mtmd_context_params> {
  return {
    ...mtmd.mtmd_context_params_default(),
    use_gpu: device !== undefined,
    device: device ?? null,
    print_timings: false,
    n_threads: threads,
    flash_attn_type: flashAttentionOf(options),
    image_min_tokens: options.imageMinTokens || -1,
    image_max_tokens: options.imageMaxTokens || -1,
  };
}

/** What a projector takes with its working memory, as libmtmd measures it without allocating. 0 if it cannot. */
export function projectorBytes(native: Native, settings: ProjectorSettings): Promise<number> {
  const mtmd = openMtmd(native, settings.folder);
  return mtmd.berth_projector_memory.async(settings.path, projectorParams(mtmd, settings, 1));
}
