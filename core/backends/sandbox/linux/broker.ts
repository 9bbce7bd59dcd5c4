import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync, readFileSync, readSync } from "node:fs";
import { constants } from "node:os";
import { selfCommand } from "../../../runtime/self.ts";
import { syscall, syscallNumber, syscallOrThrow } from "../../../runtime/syscall.ts";
import { LAUNCHER_ARGUMENT } from "../../worker/protocol.ts";
import { BROKER_FD, MAX_ADDRESS_BYTES, SocketBroker } from "./connections.ts";
import type { LauncherOrders } from "./launch.ts";

// The requests of linux/seccomp.h.
const RECEIVE = 0xc050_2100;
const SEND = 0xc018_2101;
const IS_VALID = 0x4008_2102;
const POLLIN = 1;
const HAND_OVER_POLL_MS = 1;

/**
 * Neither Landlock nor seccomp can tell an engine's own socket from Docker's. So the worker's parent stays
 * outside the sandbox, is handed each `connect` and `listen`, and ends as the worker does.
 */
export async function runBroker(launch: LauncherOrders): Promise<void> {
  for (const signal of ["SIGTERM", "SIGHUP"]) process.on(signal, () => undefined);
  const [program, ...args] = selfCommand();
  const next = JSON.stringify({ ...launch, step: "brokered" } satisfies LauncherOrders);
  const child = spawn(program, [...args, LAUNCHER_ARGUMENT, next], { stdio: "inherit" });
  const worker = syscallOrThrow("pidfd_open", child.pid ?? 0, 0);
  const connections = new SocketBroker(launch.policy.write);

  let listener = -1;
  while (listener < 0 && !isReady([worker], HAND_OVER_POLL_MS)[0])
    listener = syscall("pidfd_getfd", worker, BROKER_FD, 0);
  while (listener >= 0) {
    const [hasEnded, hasCall] = isReady([worker, listener]);
    if (hasEnded) break;
    if (hasCall) answerCall(listener, connections);
  }

  const [code, signal] = await once(child, "exit");
  if (signal === "SIGKILL") process.kill(process.pid, signal);
  // Raising a crash's signal here would set off the runtime's own crash report.
  if (signal) console.error(`The worker was killed by ${signal}.`);
  process.exit(signal ? 128 + constants.signals[signal as NodeJS.Signals] : code);
}

function isReady(descriptors: readonly number[], limitMs?: number): boolean[] {
  const polled = Buffer.alloc(8 * descriptors.length);
  for (const [index, fd] of descriptors.entries()) {
    polled.writeInt32LE(fd, 8 * index);
    polled.writeInt16LE(POLLIN, 8 * index + 4);
  }
  const limit = Buffer.alloc(16);
  limit.writeUInt32LE((limitMs ?? 0) * 1e6, 8);
  syscall("ppoll", polled, descriptors.length, limitMs === undefined ? 0 : limit);
  return descriptors.map((_, index) => (polled.readInt16LE(8 * index + 6) & POLLIN) !== 0);
}

function answerCall(listener: number, connections: SocketBroker): void {
  const call = Buffer.alloc(80);
  // It fails if the caller was interrupted meanwhile.
  if (syscall("ioctl", listener, RECEIVE, call) < 0) return;
  let result: number;
  try {
    result = perform(listener, call, connections);
  } catch {
    result = -constants.errno.EACCES;
  }
  const answer = Buffer.alloc(24);
  call.copy(answer, 0, 0, 8);
  answer.writeInt32LE(Math.min(result, 0), 16);
  syscall("ioctl", listener, SEND, answer);
}

/** Makes the call of a `seccomp_notif` on a copy of the caller's socket. */
function perform(listener: number, call: Buffer, connections: SocketBroker): number {
  const thread = call.readUInt32LE(8);
  const argument = (index: number): number => 32 + 8 * index;
  const pid = Number(/^Tgid:\s*(\d+)/m.exec(readFileSync(`/proc/${thread}/status`, "latin1"))?.[1]);
  const caller = syscallOrThrow("pidfd_open", pid, 0);
  const socket = syscall("pidfd_getfd", caller, call.readInt32LE(argument(0)), 0);
  syscall("close", caller);
  if (socket < 0) return socket;
  try {
    // The caller still waits, so its ID has not passed to another process.
    syscallOrThrow("ioctl", listener, IS_VALID, call);
    if (call.readInt32LE(16) === syscallNumber("listen"))
      return connections.listen(socket, call.readInt32LE(argument(1)));
    const length = Math.min(call.readUInt32LE(argument(2)), MAX_ADDRESS_BYTES);
    return connections.connect(socket, readMemory(thread, call.readBigUInt64LE(argument(1)), length), thread);
  } finally {
    syscall("close", socket);
  }
}

function readMemory(thread: number, address: bigint, length: number): Buffer {
  const memory = openSync(`/proc/${thread}/mem`, "r");
  try {
    const bytes = Buffer.alloc(length);
    return bytes.subarray(0, readSync(memory, bytes, 0, length, Number(address)));
  } finally {
    closeSync(memory);
  }
}
