import { addressOf, syscall, syscallOrThrow } from "../../../runtime/syscall.ts";
import { CHANNEL_FD } from "../../worker/protocol.ts";
import { BROKER_FD, unixAddress } from "./connections.ts";
import { restrictFiles } from "./landlock.ts";
import type { LauncherOrders } from "./launch.ts";
import { AF_UNIX, restrictCalls, SOCK_STREAM } from "./seccomp.ts";

const PR_SET_NO_NEW_PRIVS = 38;
const O_CLOEXEC = 0o2000000;
const CAPABILITY_VERSION = 0x2008_0522;
/** CAP_DAC_OVERRIDE, CAP_IPC_LOCK and CAP_SYS_NICE: root still reads a mounted store, and locks memory. */
const KEPT_CAPABILITIES = (1 << 1) | (1 << 14) | (1 << 23);

/** A restriction holds for one thread, and a runtime has several, so this restricts its own and then execs. */
export async function runLauncher(json: string): Promise<void> {
  const launch = JSON.parse(json) as LauncherOrders;
  if (launch.step === "broker") return (await import("./broker.ts")).runBroker(launch);
  const { step, policy, channel, command, variables } = launch;
  try {
    openChannel(channel);
    syscallOrThrow("prctl", PR_SET_NO_NEW_PRIVS, 1);
    dropCapabilities();
    restrictFiles(policy);
    const listener = restrictCalls(policy.sockets, step === "brokered");
    if (step === "brokered") handOver(listener);
    execute(command, { ...process.env, ...variables });
  } catch (error) {
    console.error(`The sandbox could not be set up: ${error}`);
    process.exit(1);
  }
}

function openChannel(path: string): void {
  const socket = syscallOrThrow("socket", AF_UNIX, SOCK_STREAM | O_CLOEXEC, 0);
  const address = unixAddress(path);
  syscallOrThrow("connect", socket, address, address.length);
  syscallOrThrow("dup3", socket, CHANNEL_FD, 0);
}

function dropCapabilities(): void {
  const header = Buffer.alloc(8);
  header.writeUInt32LE(CAPABILITY_VERSION, 0);
  const sets = Buffer.alloc(24);
  syscallOrThrow("capget", header, sets);
  for (const offset of [0, 4]) sets.writeInt32LE(sets.readInt32LE(offset) & KEPT_CAPABILITIES, offset);
  syscallOrThrow("capset", header, sets.fill(0, 8));
}

/** The listener closes at the exec, so that the worker can never answer its own calls. */
function handOver(listener: number): void {
  syscallOrThrow("dup3", listener, BROKER_FD, O_CLOEXEC);
  // This waits until the broker has taken its copy and refused the call.
  syscall("connect", -1, 0, 0);
}

function execute(command: readonly string[], env: NodeJS.ProcessEnv): void {
  const variables = Object.entries(env).map(([name, value]) => `${name}=${value}`);
  const [args, environment] = [command, variables].map(stringArray) as [Buffer, Buffer];
  syscallOrThrow("execve", Buffer.from(`${command[0]}\0`), args, environment);
}

/** A C array of strings that ends in null, followed by the strings themselves. */
function stringArray(strings: readonly string[]): Buffer {
  let offset = 8 * (strings.length + 1);
  const bytes = Buffer.alloc(strings.reduce((sum, text) => sum + Buffer.byteLength(text) + 1, offset));
  for (const [index, text] of strings.entries()) {
    bytes.writeBigUInt64LE(addressOf(bytes) + BigInt(offset), 8 * index);
    offset += bytes.write(text, offset) + 1;
  }
  return bytes;
}
