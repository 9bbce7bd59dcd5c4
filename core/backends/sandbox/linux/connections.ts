import { existsSync, readFileSync, readlinkSync } from "node:fs";
import { constants } from "node:os";
import { syscall } from "../../../runtime/syscall.ts";
import { contains } from "../policy.ts";
import { openPath } from "./landlock.ts";
import { AF_INET, AF_INET6, AF_UNIX } from "./seccomp.ts";

/** Where a brokered launcher leaves its seccomp listener. */
export const BROKER_FD = 201;
export const MAX_ADDRESS_BYTES = 128;

const { EACCES, ECONNREFUSED } = constants.errno;
const SOL_SOCKET = 1;
const SO_BINDTODEVICE = 25;
const TCP_LISTEN = "0A";
/** In hex: 127.0.0.0/8 or 0.0.0.0, alone or mapped into IPv6, and `::1` or `::`. */
const THIS_MACHINE = /^((0{20}ffff)?(7f.{6}|0{8})|0{31}[01])$/;

export function unixAddress(path: string): Buffer {
  return Buffer.concat([Buffer.from([AF_UNIX, 0]), Buffer.from(`${path}\0`)]);
}

/** Makes a sandbox's `listen` and `connect` calls for it, so that it reaches only itself. */
export class SocketBroker {
  private readonly listenerInodes = new Set<string>();
  private readonly abstractNames = new Set<string>();

  /** A socket in one of `folders` counts as the sandbox's own. */
  constructor(private readonly folders: readonly string[]) {}

  listen(socket: number, backlog: number): number {
    const name = Buffer.alloc(MAX_ADDRESS_BYTES);
    const length = Buffer.from([MAX_ADDRESS_BYTES, 0, 0, 0]);
    const named = syscall("getsockname", socket, name, length);
    if (named < 0) return named;
    if (name.readUInt16LE(0) !== AF_UNIX) {
      // PyTorch listens on every address. Only this machine may reach that.
      const device = Buffer.from("lo\0");
      const bound = syscall("setsockopt", socket, SOL_SOCKET, SO_BINDTODEVICE, device, device.length);
      if (bound < 0 && !this.listenerInodes.has(inodeOf(socket))) return bound;
      this.listenerInodes.add(inodeOf(socket));
    } else if (name[2] === 0) this.abstractNames.add(name.toString("hex", 0, length.readUInt32LE(0)));
    return syscall("listen", socket, backlog);
  }

  /** `address` is a copy, which the caller cannot change once it is judged. */
  connect(socket: number, address: Buffer, pid: number): number {
    const family = address.length > 2 ? address.readUInt16LE(0) : undefined;
    if (family === AF_UNIX && address[2] !== 0) return this.connectByPath(socket, address, pid);
    const refusal =
      family === AF_UNIX
        ? this.abstractNames.has(address.toString("hex")) || EACCES
        : this.judgePort(family, address);
    return refusal === true ? syscall("connect", socket, address, address.length) : -refusal;
  }

  private connectByPath(socket: number, address: Buffer, pid: number): number {
    const [path = ""] = address.toString("utf8", 2).split("\0");
    // Through a descriptor, so that no link can be swapped in after the check.
    const target = openPath(path.startsWith("/") ? path : `/proc/${pid}/cwd/${path}`);
    if (target < 0) return target;
    try {
      const pinned = `/proc/self/fd/${target}`;
      const real = readlinkSync(pinned);
      if (!this.folders.some((folder) => contains(folder, real))) return -EACCES;
      const checked = unixAddress(pinned);
      return syscall("connect", socket, checked, checked.length);
    } finally {
      syscall("close", target);
    }
  }

  private judgePort(family: number | undefined, address: Buffer): true | number {
    if (family !== AF_INET && family !== AF_INET6) return EACCES;
    const host = family === AF_INET ? address.toString("hex", 4, 8) : address.toString("hex", 8, 24);
    if (!THIS_MACHINE.test(host)) return EACCES;
    const listeners = listenersOn(address.readUInt16BE(2));
    // Clients try again after this error, as they must while their server starts.
    if (listeners.length === 0) return ECONNREFUSED;
    return listeners.every((inode) => this.listenerInodes.has(inode)) || EACCES;
  }
}

function inodeOf(socket: number): string {
  return /\d+/.exec(readlinkSync(`/proc/self/fd/${socket}`))?.[0] ?? "";
}

/** The inode of each socket on this machine that listens on a TCP port. */
function listenersOn(port: number): string[] {
  const suffix = `:${port.toString(16).toUpperCase().padStart(4, "0")}`;
  return ["/proc/net/tcp", "/proc/net/tcp6"]
    .flatMap((table) => (existsSync(table) ? readFileSync(table, "latin1").split("\n") : []))
    .map((line) => line.trim().split(/\s+/))
    .filter(([, local, , state]) => state === TCP_LISTEN && local?.endsWith(suffix))
    .map((columns) => columns[9] ?? "");
}
