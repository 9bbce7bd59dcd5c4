import { formatBytes } from "../../spec/units.ts";
import type { Shape } from "./memory-plan.ts";

/** Where a model's parts are, as the management API reports it. */
export interface Placement {
  /** The window, the slots and the rest of this, in one line. */
  summary: string;
  /** Where the weights are, in a few words. */
  weights: string;
  shared_tokens?: number;
  devices: { name: string; bytes: number; layers?: number }[];
  cpu_layers?: number;
  expert_layers_in_ram?: number;
  /** Why the model is slower here than it could be, and what to do. */
  warning?: string;
}

export function placementOf({
  contextSize,
  slots,
  memory,
  plan,
  promisedContext,
  warning,
}: Shape): Placement {
  const unnamed = memory.vramBytes > 0 ? [{ name: "GPU", bytes: memory.vramBytes }] : [];
  const devices: Placement["devices"] =
    plan?.devices.map(({ name, bytes, layers }) => ({ name, bytes, layers })) ?? unnamed;
  const { cpuLayers, expertLayersInRam, sharedTokens } = plan ?? {};
  const places = [
    ...devices.map(({ name, layers }) => (layers === undefined ? name : `${counted(layers)} on ${name}`)),
    ...(cpuLayers && devices.length > 0 ? [`${counted(cpuLayers)} on the CPU`] : []),
    ...(expertLayersInRam ? [`experts of ${counted(expertLayersInRam)} in RAM`] : []),
  ];
  const weights = places.join(", ") || (plan ? "CPU" : "RAM");
  const window =
    sharedTokens === undefined
      ? `${slots} × ${contextSize} tokens`
      : `a window of ${contextSize} tokens, ${slots} slots sharing ${sharedTokens}`;
  const growth = promisedContext ? ` (it grows to ${promisedContext} when a request needs that)` : "";
  return {
    summary: `${window}${growth}, about ${formatBytes(memory.ramBytes + memory.vramBytes)}; ${weights}`,
    weights,
    shared_tokens: sharedTokens,
    devices,
    cpu_layers: cpuLayers,
    expert_layers_in_ram: expertLayersInRam,
    warning,
  };
}

function counted(layers: number): string {
  return `${layers} ${layers === 1 ? "layer" : "layers"}`;
}
