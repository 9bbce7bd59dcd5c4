import { type Device, USEFUL_WINDOW } from "../../sdk/index.ts";
import { BerthError } from "../../spec/errors.ts";
import { formatBytes } from "../../spec/units.ts";
import { addressSpaceAdvice } from "../runtime/limits.ts";
import { memoryLimit } from "../runtime/machine.ts";
import { type Shape, usedOn, type Wish } from "./memory-plan.ts";
import { isCrowded, type Room } from "./room.ts";

/** Past this share of the RAM, the system itself would have to swap. */
const HIGHEST_RAM_SHARE = 0.95;
const MIB = 1024 ** 2;

interface Shortage {
  neededBytes: number;
  availableBytes: number;
  /** The GPU that lacks memory. Undefined if the RAM does. */
  device?: Device;
}

export function shortageOf({ memory }: Shape, { ramBytes, devices }: Room): Shortage | undefined {
  const device = devices.find(({ id, freeBytes }) => usedOn(memory, id) > freeBytes);
  if (device) return { neededBytes: usedOn(memory, device.id), availableBytes: device.freeBytes, device };
  return memory.ramBytes > ramBytes ? { neededBytes: memory.ramBytes, availableBytes: ramBytes } : undefined;
}

export interface Refused {
  wish: Wish;
  room: Room;
  shape: Shape;
  shortage: Shortage;
  /** The plan with something changed, if that fits. `plain` leaves out the model's flags and options. */
  tryWith(change: { wish?: Wish; room?: Room; plain?: true }): Promise<Shape | undefined>;
}

export async function refusal(refused: Refused): Promise<BerthError> {
  const { neededBytes, availableBytes, device } = refused.shortage;
  const { slots, contextSize } = refused.shape;
  return new BerthError(
    "insufficient_memory",
    `${refused.wish.name} needs ${formatBytes(neededBytes)} ${device ? `on ${device.name}` : "of RAM"} with ` +
      `${slots} × ${contextSize} tokens of context, but only ${formatBytes(availableBytes)} can be used. ` +
      (await advice(refused)) +
      (device ? "" : addressSpaceAdvice()),
    { details: { neededBytes, availableBytes } },
  );
}

/** Each piece of advice is given only once a plan that follows it has been seen to fit. */
async function advice({ wish, room, shape, tryWith }: Refused): Promise<string> {
  const unset = { ...wish, contextSize: undefined, minContextSize: undefined, slots: undefined };
  const isSized = (wish.contextSize ?? wish.slots ?? wish.minContextSize) !== undefined;
  const smaller =
    isSized && (await tryWith({ wish: { ...unset, slots: 1, contextGoal: shape.contextSize } }));
  if (smaller) {
    const steps = [
      `"berth configure ${wish.name} --context-size ${smaller.contextSize} --slots 1"`,
      ...(wish.sizedByFlags ? ["no size among its runtime flags"] : []),
      ...((wish.minContextSize ?? 0) > smaller.contextSize ? ["no larger num_ctx in the request"] : []),
    ];
    return `It fits with ${steps.join(", and ")}.`;
  }
  if (await tryWith({ wish: unset, plain: true }))
    return `It fits without its settings, which "berth configure ${wish.name} --reset" removes.`;

  const modest = { ...wish, slots: wish.slots ?? 1, contextGoal: USEFUL_WINDOW };
  const crowded = room.devices.filter(isCrowded);
  const emptied = room.devices.map((device) =>
    crowded.includes(device) ? { ...device, freeBytes: Math.floor(0.95 * device.totalBytes) } : device,
  );
  if (crowded.length > 0 && (await tryWith({ wish: modest, room: { ...room, devices: emptied } })))
    return `It fits once other programs free ${crowded.map(({ name }) => name).join(" and ")}.`;

  const ramBytes = Math.floor(memoryLimit() * HIGHEST_RAM_SHARE);
  const raised = ramBytes > room.ramBytes && (await tryWith({ wish: modest, room: { ...room, ramBytes } }));
  if (raised) {
    const limit = `memory_limit: ${Math.ceil(raised.memory.ramBytes / MIB)}MiB`;
    return `It fits with "${limit}" in config.yaml, after "berth shutdown". Or choose a smaller model or quantisation.`;
  }
  return "Choose a smaller model or quantisation.";
}
