import type { MemoryPlan, Model } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { displayName } from "../../../spec/reference.ts";
import { formatBytes } from "../../../spec/units.ts";
import { unmetWishes } from "../../backends/options.ts";
import type { BackendDeclaration } from "../../backends/types.ts";
import type { LoadPlan } from "../../scheduler/planner.ts";
import { shortageOf } from "../../scheduler/refusal.ts";
import { capacityOf, type Room } from "../../scheduler/room.ts";
import { effectiveSettings } from "../../scheduler/settings/effective.ts";
import { shapeOf } from "../../scheduler/sizer.ts";
import type { Services } from "../../services.ts";
import type { StartOrder } from "./orders.ts";

/** Checks an order against this machine, then has `obtain` fetch its models, and plans the rank's load. */
export async function planRank(
  { backends, planner, store }: Services,
  order: StartOrder,
  obtain: (name: string) => Promise<string>,
): Promise<LoadPlan> {
  const backend = await backends.get(order.backend);
  const settings = effectiveSettings({ options: order.options });
  const [refused] = unmetWishes(backend, settings.wishes);
  if (refused)
    throw new BerthError("forbidden", `A head may not set the option "${refused}" of ${backend.name}.`);
  const context = await backends.context(backend, settings.wishes);
  const status = await backends.status(backend.name);
  if (!status.installed || status.version !== order.version) {
    const fault = status.installed
      ? `is ${status.version} here, and ${order.version} on the head`
      : "is not installed";
    throw new BerthError(
      "backend_unavailable",
      `${backend.name} ${fault}. Run "berth backend install ${backend.name}" there.`,
    );
  }
  const room = await planner.allotter.roomFor({ backend, status }, true);
  const shape = shapeOf(placed(order.size, room), room);
  const shortage = shortageOf(shape, room);
  if (shortage) {
    const { neededBytes, availableBytes, device } = shortage;
    throw new BerthError(
      "insufficient_memory",
      `Its rank needs ${formatBytes(neededBytes)} ${device ? `on ${device.name}` : "of RAM"}, but only ` +
        `${formatBytes(availableBytes)} can be used. Free some there, or set a smaller context with "berth configure".`,
    );
  }

  const modelOf = async (name: string): Promise<Model> =>
    (await store.bundle(await store.get(await obtain(name)))).model;
  const model = await modelOf(order.model);
  const draft = order.draft && { ...order.draft, model: await modelOf(order.draft.model) };
  const { ramBytes, vramBytes } = shape.memory;
  return {
    name: displayName(order.model),
    stored: await store.get(model.id),
    defaults: {},
    sources: { model, draft: draft?.model },
    settings,
    keepAliveMs: -1,
    backend: withNetwork(backend),
    reason: "the head runs the model on it",
    description: { capabilities: ["generate"] },
    shape,
    capacity: capacityOf(room),
    minContextSize: 0,
    // No request has this, so none is ever given the rank.
    signature: order.id,
    context: {
      ...context,
      ...shape,
      model,
      draft,
      memory: { ramBytes, vramBytes },
      threads: planner.threads,
      rank: order.rank,
    },
  };
}

/** The head's plan, on this machine's GPUs. */
function placed({ deviceBytes, ...size }: StartOrder["size"], room: Room): MemoryPlan {
  const devices = deviceBytes.map((bytes, index) => {
    const device = room.devices[index];
    if (device) return { id: device.id, name: device.name, bytes };
    const found = `${deviceBytes.length} GPU(s), as on the head, and it has ${room.devices.length}`;
    throw new BerthError(
      "backend_unavailable",
      `Its rank needs ${found}. "berth doctor" there says which it sees.`,
    );
  });
  return { ...size, devices };
}

/** A backend that has the network when config.yaml asks for a cluster has it as a node too. */
function withNetwork(backend: BackendDeclaration): BackendDeclaration {
  return backend.needs?.network ? { ...backend, needs: { ...backend.needs, network: true } } : backend;
}
