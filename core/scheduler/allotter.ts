import type { BackendStatus } from "../../sdk/index.ts";
import type { BackendRegistry } from "../backends/registry.ts";
import type { BackendDeclaration } from "../backends/types.ts";
import { memoryLimit } from "../runtime/machine.ts";
import { installedRam } from "../runtime/ram.ts";
import type { MachineMemory, Resident, Shape, Wish } from "./memory-plan.ts";
import { shortageOf } from "./refusal.ts";
import { capacityOf, crowdedWarning, type Room, Rooms, roomBeside, smallerRoom } from "./room.ts";
import { ramLeftIn } from "./shared-ram.ts";
import type { ModelOnBackend, Sizer } from "./sizer.ts";
import type { LoadedModel } from "./types.ts";

/** The rest is left to the system and to other programs. */
const USABLE_RAM_SHARE = 0.85;
/** How much of what could not be allocated the next try may take. */
const RETRY_SHARE = 0.85;

/** A model that wants memory. */
export interface Claim {
  subject: ModelOnBackend;
  status: BackendStatus;
  wish: Wish;
  /** Whether it is about to be loaded, so that the machine's free memory must be read anew. */
  isLoading: boolean;
  /** Its shape if it is loaded. It keeps that, whatever has happened to the memory around it. */
  current?: Shape;
  /** A shape of it that could not be allocated, so the next must be smaller. */
  failed?: Shape;
  /** What the other models take that never leave to make room. */
  staying: readonly MachineMemory[];
}

/** Reads how much memory the machine has for models, and gives each load its part. */
export class Allotter {
  private readonly rooms: Rooms;
  private readonly readings = new Map<string, Promise<Room>>();

  constructor(
    memoryLimitBytes: number | undefined,
    private readonly backends: BackendRegistry,
    private readonly sizer: Sizer,
    private readonly loaded: () => (Resident & Pick<LoadedModel, "state">)[],
  ) {
    this.rooms = new Rooms(memoryLimitBytes ?? Math.floor(memoryLimit() * USABLE_RAM_SHARE), installedRam());
  }

  get capacity(): MachineMemory {
    return { ramBytes: this.rooms.ramBytes, vramBytes: this.rooms.vramBytes };
  }

  /** The model's shape, and what it and the other loaded models may take together. */
  async allot(claim: Claim): Promise<{ shape: Shape; capacity: MachineMemory }> {
    const { subject, status, wish, isLoading, current, failed, staying } = claim;
    const room = await this.roomFor({ backend: subject.backend, status }, isLoading);
    const ready = this.loaded().flatMap(({ state, memory }) => (state === "ready" ? [memory] : []));
    const roomNow = isLoading ? { ...room, ramBytes: await ramLeftIn(room, ready) } : room;
    const mustShrink = failed !== undefined && !shortageOf(failed, room);
    const shapeBeside = async (others: readonly MachineMemory[]): Promise<Shape> => {
      const beside = roomBeside(room, others);
      const within = mustShrink ? smallerRoom(beside, failed.memory, RETRY_SHARE) : beside;
      const sized = await this.sizer.shape(subject, wish, within, roomBeside(roomNow, others).ramBytes);
      return { ...sized, warning: status.gpuWarning ?? sized.warning ?? crowdedWarning(sized, room) };
    };
    // If nothing fits beside those that stay, the scheduler's refusal is the one that names them.
    const shape =
      current ??
      (await (staying.length > 0 ? shapeBeside(staying).catch(() => shapeBeside([])) : shapeBeside([])));

    // Where other programs leave little RAM, the models that may leave do so, but the load is not refused for it.
    const leastRam = [shape.memory, ...staying].reduce((sum, memory) => sum + memory.ramBytes, 0);
    const ramBytes = Math.min(room.ramBytes, Math.max(roomNow.ramBytes, leastRam));
    return { shape, capacity: capacityOf({ ...room, ramBytes }, shape.plan !== undefined) };
  }

  async roomFor(
    { backend, status }: { backend: BackendDeclaration; status: BackendStatus },
    fresh: boolean,
  ): Promise<Room> {
    const known = this.rooms.of(backend.name);
    const hasGpu = status.accelerator !== undefined || status.devices !== undefined;
    if (!hasGpu) return this.rooms.observe(backend.name, status, { settled: [], all: [] });
    if (known?.devices.length && !fresh) return known;
    const reading =
      this.readings.get(backend.name) ??
      this.readRoom(backend).finally(() => this.readings.delete(backend.name));
    this.readings.set(backend.name, reading);
    return reading;
  }

  private async readRoom(backend: BackendDeclaration): Promise<Room> {
    const context = await this.backends.context(backend);
    const before = this.loaded();
    const wereReady = before.filter(({ state }) => state === "ready");
    const status = await this.backends.workers.ask(backend, "probe", context);
    return this.rooms.observe(backend.name, status, {
      settled: wereReady.filter(({ activity }) => activity !== "leaving").map(({ memory }) => memory),
      all: [...new Set([...before, ...this.loaded()])].map(({ memory }) => memory),
    });
  }
}
