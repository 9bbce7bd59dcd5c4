import type { BackendStatus } from "../../../sdk/index.ts";
import { reservedBytesOf } from "../../shared/gpu-signs.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import { CONSTANTS, type DeviceProperties } from "./declarations.ts";
import type { Library } from "./library.ts";

export interface GgmlDevice {
  pointer: Pointer;
  /** Its PCI address, or else its name. */
  id: string;
  /** What `--device` calls it, such as `CUDA0`. */
  name: string;
  description: string;
  integrated: boolean;
  /** Whether its memory is the machine's RAM. */
  unified: boolean;
  /** Whether it works on a mapped file in place. */
  mapsFiles: boolean;
  allowsMapping: boolean;
  /** What firmware has set aside for an integrated GPU, where Linux says. */
  reservedBytes?: number;
  totalBytes: number;
  freeBytes: number;
}

/** Every GPU that llama.cpp sees, with its memory as of now. */
export function gpusOf({ c, koffi, binder }: Library): GgmlDevice[] {
  const { gpu, igpu } = CONSTANTS.GGML_BACKEND_DEVICE_TYPE_;
  const struct = binder.typeOf("ggml_backend_dev_props");
  return Array.from({ length: c.ggml_backend_dev_count() }, (_, at) => c.ggml_backend_dev_get(at)).flatMap(
    (pointer) => {
      const type = c.ggml_backend_dev_type(pointer);
      if (pointer === null || (type !== gpu && type !== igpu)) return [];
      const bytes = Buffer.alloc(koffi.sizeof(struct));
      c.ggml_backend_dev_get_props(pointer, bytes);
      const properties: DeviceProperties = koffi.decode(bytes, struct);
      const { name, description } = properties;
      return {
        ...{ pointer, name, description },
        id: properties.device_id || name,
        integrated: type === igpu,
        // Metal calls its device a card.
        unified: type === igpu || process.platform === "darwin",
        mapsFiles: properties.caps.buffer_from_host_ptr,
        allowsMapping: properties.caps.mmap_support,
        reservedBytes: type === igpu ? reservedBytesOf(properties.device_id || name) : undefined,
        totalBytes: Number(properties.memory_total),
        freeBytes: Number(properties.memory_free),
      };
    },
  );
}

/** Those that llama.cpp uses unless told otherwise: each card once, and an integrated GPU only if there is no card. */
export function usualGpus(gpus: readonly GgmlDevice[]): GgmlDevice[] {
  const cards = gpus.filter(({ integrated }) => !integrated);
  const used = cards.length > 0 ? cards : gpus;
  return used.filter(({ id }, index) => used.findIndex((other) => other.id === id) === index);
}

export function statusOf(gpus: readonly GgmlDevice[]): Pick<BackendStatus, "accelerator" | "devices"> {
  const devices = usualGpus(gpus).map(
    ({ id, description, totalBytes, freeBytes, reservedBytes, unified }) => ({
      ...{ id, totalBytes, freeBytes, reservedBytes, unified },
      name: description,
    }),
  );
  if (devices.length === 0) return {};
  const accelerator = {
    name: devices.map(({ name }) => name).join(", "),
    totalBytes: devices.reduce((sum, gpu) => sum + gpu.totalBytes, 0),
    freeBytes: devices.reduce((sum, gpu) => sum + gpu.freeBytes, 0),
    unified: devices.some(({ unified }) => unified),
  };
  return { accelerator, devices };
}
