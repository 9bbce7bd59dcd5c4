import { type BackendStatus, type Device, ramTakenOn } from "../../sdk/index.ts";
import { formatBytes } from "../../spec/units.ts";
import { type MachineMemory, type Shape, SOME_GPU, usedOn } from "./memory-plan.ts";

/** How far a loaded model's real use of a GPU may be from its plan. */
const DRIFT_BYTES = 512 * 1024 ** 2;
/** Kept free on a GPU that several models share, for what their kernels allocate as they run. */
const HEADROOM = { bytes: 256 * 1024 ** 2, share: 0.02 };

/** What one model could have if no other were loaded. */
export interface Room {
  ramBytes: number;
  devices: Device[];
}

/** Berth's own models while a GPU's free memory was read. */
export interface Holders {
  /** Those that held all of their memory throughout. */
  settled: readonly MachineMemory[];
  /** Those too that were loading or leaving, and so held any part of theirs. */
  all: readonly MachineMemory[];
}

/** A GPU that shares the RAM and is larger than it must have had the rest set aside, if its backend does not say. */
function withReserved(device: Device, installedBytes: number): Device {
  const reservedBytes = device.reservedBytes ?? device.totalBytes - installedBytes;
  return device.unified && reservedBytes > 0 ? { ...device, reservedBytes } : device;
}

function devicesOf({ devices, accelerator }: BackendStatus): Device[] {
  if (devices || !accelerator) return devices ?? [];
  // Older plugins report `accelerator` alone. For a GPU that shares the RAM, only its total size can be trusted.
  const freeBytes = accelerator.unified ? accelerator.totalBytes : accelerator.freeBytes;
  return [{ ...accelerator, freeBytes, id: SOME_GPU }];
}

/** Whether other programs hold more of it than a desktop would. */
export function isCrowded({ freeBytes, totalBytes }: Device): boolean {
  return freeBytes < 0.85 * totalBytes;
}

/** For a model that is on the CPU, wholly or in part, while other programs hold most of a GPU. */
export function crowdedWarning({ memory, plan }: Shape, { devices }: Room): string | undefined {
  const gpu = devices.find(({ freeBytes, totalBytes }) => freeBytes < totalBytes / 2);
  const isOnCpu = plan?.cpuLayers || plan?.expertLayersInRam || usedOn(memory, SOME_GPU) === 0;
  if (!gpu || !plan || !isOnCpu) return undefined;
  const [free, total] = [gpu.freeBytes, gpu.totalBytes].map((bytes) => formatBytes(bytes));
  return `Some or all of it runs on the CPU, and other programs leave only ${free} of the ${total} on ${gpu.name}. Stop them, and run "berth unload".`;
}

/** Tracks how much of each GPU other programs leave to Berth. */
export class Rooms {
  private readonly byBackend = new Map<string, Device[]>();

  constructor(
    readonly ramBytes: number,
    private readonly installedBytes = Number.POSITIVE_INFINITY,
  ) {}

  /** Undefined until the backend has been observed. */
  of(backend: string): Room | undefined {
    const devices = this.byBackend.get(backend);
    return devices && { ramBytes: this.ramBytes, devices };
  }

  /** The most that any one backend sees, since several see the same cards. */
  get vramBytes(): number {
    return Math.max(0, ...[...this.byBackend.values()].map(discreteBytes));
  }

  observe(backend: string, status: BackendStatus, holders: Holders): Room {
    const known = this.byBackend.get(backend) ?? [];
    const devices = devicesOf(status).map((reported) => {
      const device = withReserved(reported, this.installedBytes);
      const withOurs = (memories: readonly MachineMemory[]): number =>
        Math.min(
          device.totalBytes,
          memories.reduce((sum, memory) => sum + usedOn(memory, device.id), device.freeBytes),
        );
      const [least, most] = [withOurs(holders.settled), withOurs(holders.all)];
      const drift = DRIFT_BYTES * holders.all.filter((memory) => usedOn(memory, device.id) > 0).length;
      // An earlier reading stands while this one agrees, so that a window does not vary with what is loaded.
      const before = known.find(({ id }) => id === device.id)?.freeBytes;
      if (before === undefined) return { ...device, freeBytes: least };
      // A model may not yet have taken all that its plan allows, which looks like a program that has left.
      const hasGrown = before < least - drift && (drift === 0 || isCrowded({ ...device, freeBytes: before }));
      if (hasGrown) return { ...device, freeBytes: least };
      return { ...device, freeBytes: before > most + drift ? most : before };
    });
    this.byBackend.set(backend, devices);
    return { ramBytes: this.ramBytes, devices };
  }
}

function discreteBytes(devices: readonly Device[]): number {
  return devices.reduce((sum, gpu) => sum + gpu.freeBytes - ramTakenOn(gpu, gpu.freeBytes), 0);
}

/** What models may take together. One that `fills` its GPUs to a margin needs some of that to stay free. */
export function capacityOf({ ramBytes, devices }: Room, fills = false): MachineMemory {
  const kept = ({ totalBytes }: Device): number =>
    fills ? Math.min(HEADROOM.bytes, HEADROOM.share * totalBytes) : 0;
  const free = Object.fromEntries(devices.map((device) => [device.id, device.freeBytes - kept(device)]));
  return { ramBytes, vramBytes: discreteBytes(devices), devices: free };
}

/** The room for another try after `failed` could not be allocated: a share of it, on the GPUs if it used any. */
export function smallerRoom(room: Room, failed: MachineMemory, share: number): Room {
  const less = (available: number, taken: number): number =>
    taken > 0 ? Math.min(available, Math.floor(taken * share)) : available;
  if (!room.devices.some(({ id }) => usedOn(failed, id) > 0))
    return { ...room, ramBytes: less(room.ramBytes, failed.ramBytes) };
  const devices = room.devices.map((device) => ({
    ...device,
    freeBytes: less(device.freeBytes, usedOn(failed, device.id)),
  }));
  return { ...room, devices };
}

/** What is left once `taken` has been set aside. */
export function roomBeside(room: Room, taken: readonly MachineMemory[]): Room {
  const less = (available: number, bytesOf: (memory: MachineMemory) => number): number =>
    Math.max(
      0,
      taken.reduce((left, memory) => left - bytesOf(memory), available),
    );
  return {
    ...room,
    ramBytes: less(room.ramBytes, (memory) => memory.ramBytes),
    devices: room.devices.map((device) => ({
      ...device,
      freeBytes: less(device.freeBytes, (memory) => usedOn(memory, device.id)),
    })),
  };
}
