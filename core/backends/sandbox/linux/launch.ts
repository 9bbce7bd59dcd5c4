import type { Policy } from "../policy.ts";

/** What a launcher is told, as JSON. */
export interface LauncherOrders {
  /** `broker` starts the `brokered` step as its child, and stays to judge its connections. */
  step: "direct" | "broker" | "brokered";
  policy: Policy;
  /** The daemon's socket, which the command finds open as `CHANNEL_FD`. */
  channel: string;
  command: string[];
  /** Only for the command. They name folders that it writes, which no launcher may read from. */
  variables: Record<string, string>;
}
