// What Linux shows of its GPUs without any driver being called.
import { accessSync, constants, existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

export interface GpuSigns {
  /** The maker of each GPU, whether or not its driver is loaded. */
  vendors: ("NVIDIA" | "AMD" | "Intel")[];
  /** `no-uvm` is a loaded driver without /dev/nvidia-uvm, which CUDA needs and Vulkan does not. */
  nvidiaDriver: "absent" | "no-uvm" | "ready";
  /** The device files through which Vulkan reaches any other GPU. */
  renderNodes: "absent" | "denied" | "ready";
}

const PCI = "sys/bus/pci/devices";
const PCI_VENDORS = { "0x10de": "NVIDIA", "0x1002": "AMD", "0x8086": "Intel" } as const;
const DISPLAY_CLASS = "0x03";

export function gpuSigns(root = "/"): GpuSigns {
  const has = (path: string): boolean => existsSync(join(root, path));
  const namesIn = (path: string): string[] => (has(path) ? readdirSync(join(root, path)) : []);
  const onBus = namesIn(PCI)
    .filter((address) => pciValue(root, address, "class").startsWith(DISPLAY_CLASS))
    .flatMap((address) => PCI_VENDORS[pciValue(root, address, "vendor") as keyof typeof PCI_VENDORS] ?? []);

  // WSL and Jetson have device files of their own, and no uvm.
  const isOtherNvidia = ["usr/lib/wsl/lib/libcuda.so.1", "dev/nvgpu", "dev/nvhost-gpu"].some(has);
  const usual = has("dev/nvidia-uvm") ? "ready" : "no-uvm";
  const nvidiaDriver = isOtherNvidia ? "ready" : has("dev/nvidiactl") ? usual : "absent";
  const vendors = new Set(onBus);
  if (nvidiaDriver !== "absent") vendors.add("NVIDIA");
  if (has("dev/kfd")) vendors.add("AMD");

  const nodes = namesIn("dev/dri").flatMap((name) => (name.startsWith("renderD") ? `dev/dri/${name}` : []));
  if (has("dev/dxg")) nodes.push("dev/dxg");
  const access = nodes.some((path) => mayOpen(join(root, path))) ? "ready" : "denied";
  return { vendors: [...vendors], nvidiaDriver, renderNodes: nodes.length > 0 ? access : "absent" };
}

/** The memory that firmware has set aside for an AMD GPU, which Linux does not count as RAM. */
export function reservedBytesOf(pciAddress: string, root = "/"): number | undefined {
  return Number(pciValue(root, pciAddress, "mem_info_vram_total")) || undefined;
}

function pciValue(root: string, address: string, name: string): string {
  try {
    return readFileSync(join(root, PCI, address, name), "utf8").trim();
  } catch {
    return "";
  }
}

function mayOpen(path: string): boolean {
  try {
    accessSync(path, constants.R_OK | constants.W_OK);
    return true;
  } catch {
    return false;
  }
}
