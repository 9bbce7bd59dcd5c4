import { existsSync, readFileSync } from "node:fs";
import { messageOf } from "../../../spec/errors.ts";
import { selfCommand } from "../../runtime/self.ts";
import { syscall } from "../../runtime/syscall.ts";
import { CHANNEL_FD, LAUNCHER_ARGUMENT, WORKER_ARGUMENT } from "../worker/protocol.ts";
import { landlockAbi, SCOPES, TRUNCATE } from "./linux/landlock.ts";
import type { LauncherOrders } from "./linux/launch.ts";
import type { Policy } from "./policy.ts";
import { seatbeltProfile } from "./seatbelt.ts";

type Variables = Record<string, string>;

/** How one operating system confines a process. */
export interface Mechanism {
  name: string;
  /** Whether a model can be shown to a running worker. If not, workers read the whole store. */
  lends: boolean;
  /** What it leaves open, of what a policy would close. */
  gaps(sockets: Policy["sockets"]): string[];
  /** The command that starts a worker under `policy`, with `variables` added to its environment. */
  command(policy: Policy, channel: string, variables: Variables): [string, ...string[]];
}

const SANDBOX_EXEC = "/usr/bin/sandbox-exec";

const seatbelt: Mechanism = {
  name: "Seatbelt",
  lends: false,
  gaps: (sockets) => ["other models", ...(sockets === "port" ? ["every port of this machine"] : [])],
  command: (policy, channel, variables) => [
    "/usr/bin/env",
    ...Object.entries(variables).map(([name, value]) => `${name}=${value}`),
    ...[SANDBOX_EXEC, "-p", seatbeltProfile(policy), ...selfCommand(), WORKER_ARGUMENT, channel],
  ],
};

export function landlock(abi: number, canBroker: boolean): Mechanism {
  const isBrokered = (sockets: Policy["sockets"]): boolean => sockets === "socket" || sockets === "port";
  return {
    name: `Landlock ${abi} and seccomp`,
    lends: true,
    gaps: (sockets) => [
      ...(abi < TRUNCATE.abi ? ["emptying files that it may read"] : []),
      ...(abi < SCOPES.abi ? ["signals to other programs"] : []),
      ...(isBrokered(sockets) && !canBroker ? [sockets === "port" ? "the network" : "local sockets"] : []),
    ],
    command(policy, channel, variables) {
      const step = isBrokered(policy.sockets) && canBroker ? "broker" : "direct";
      const command = [...selfCommand(), WORKER_ARGUMENT, String(CHANNEL_FD)];
      const launch: LauncherOrders = { step, policy, channel, command, variables };
      return [...selfCommand(), LAUNCHER_ARGUMENT, JSON.stringify(launch)];
    },
  };
}

/** This system's mechanism, or the reason that it has none. */
export function systemMechanism(): Mechanism | string {
  if (process.platform === "darwin") return existsSync(SANDBOX_EXEC) ? seatbelt : "sandbox-exec is missing";
  try {
    const abi = landlockAbi();
    if (abi > 0) return landlock(abi, mayTakeDescriptors());
    return "Landlock is not available; it needs Linux 5.13, and landlock among the kernel's security modules";
  } catch (error) {
    return `the C library cannot be called (${messageOf(error)})`;
  }
}

/** Docker's default profile forbids it, and so does Yama from level 2. */
function mayTakeDescriptors(): boolean {
  const yama = "/proc/sys/kernel/yama/ptrace_scope";
  if (existsSync(yama) && Number(readFileSync(yama, "utf8")) > 1) return false;
  const self = syscall("pidfd_open", process.pid, 0);
  const copy = syscall("pidfd_getfd", self, self, 0);
  for (const fd of [self, copy]) syscall("close", fd);
  return copy >= 0;
}
