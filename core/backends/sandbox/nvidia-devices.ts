import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";

const LIMIT_MS = 20_000;
/** Each file, and the command that has NVIDIA's setuid helper make it. */
const MAKERS = [
  ["dev/nvidiactl", "nvidia-smi", ["-L"]],
  ["dev/nvidia-uvm", "nvidia-modprobe", ["-u", "-c=0"]],
] as const;

/**
 * After a restart, NVIDIA's device files appear only once a program has asked for them. A confined worker cannot
 * ask, since it gains no rights from setuid, so the daemon does. If that fails, the backend's warning says so.
 */
export async function makeNvidiaDevices(root = "/"): Promise<void> {
  if (!existsSync(join(root, "proc/driver/nvidia"))) return;
  for (const [file, program, args] of MAKERS) {
    if (existsSync(join(root, file))) continue;
    await new Promise((resolve) => execFile(program, args, { timeout: LIMIT_MS }, resolve));
  }
}
