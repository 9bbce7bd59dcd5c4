import { type ChildProcess, spawn } from "node:child_process";
import { existsSync } from "node:fs";

const SHELL = "/bin/sh";

// The background job waits on a pipe that only we hold open, so it fires however we die, and even if the
// child is stuck in native code.
const WATCHDOG = `exec 3<&0; (trap '' HUP; read -r _ <&3; [ -z "$1" ] || command -p rm -rf -- "$1" "$2"; kill -KILL 0) >/dev/null 2>&1 &
shift 2; exec "$@" </dev/null 3<&-`;

/**
 * Starts a child that leads a process group of its own. The whole group dies with the child, and with us, in
 * which case up to two `folders` are removed for us.
 */
export function spawnGroup(
  [program, ...args]: readonly [string, ...string[]],
  options: { env: Record<string, string>; cwd: string },
  [first = "", second = ""]: readonly string[] = [],
): ChildProcess {
  const settings = { ...options, detached: true, stdio: "pipe" } as const;
  const child = existsSync(SHELL)
    ? spawn(SHELL, ["-c", WATCHDOG, "berth-watchdog", first, second, program, ...args], settings)
    : spawn(program, args, settings);
  child.once("exit", () => killGroup(child.pid));
  return child;
}

export function killGroup(leader: number | undefined): void {
  try {
    if (leader !== undefined) process.kill(-leader, "SIGKILL");
  } catch {
    // The group is already empty.
  }
}
