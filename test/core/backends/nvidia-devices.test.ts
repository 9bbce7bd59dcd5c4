import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { makeNvidiaDevices } from "../../../core/backends/sandbox/nvidia-devices.ts";
import { writeTree } from "../../support/artifacts.ts";
import { Workshop } from "../../support/stand-in.ts";

test.each([
  ["no driver", {}, ""],
  ["a restart", { "proc/driver/nvidia/version": "" }, "nvidia-smi -L\nnvidia-modprobe -u -c=0\n"],
  ["no uvm", { "proc/driver/nvidia/version": "", "dev/nvidiactl": "" }, "nvidia-modprobe -u -c=0\n"],
  ["both files", { "proc/driver/nvidia/version": "", "dev/nvidiactl": "", "dev/nvidia-uvm": "" }, ""],
])("with %s, the daemon asks for the device files that are missing", async (_, files, calls) => {
  using workshop = new Workshop();
  const { directory } = workshop;
  writeTree(directory, { ...files, calls: "" });
  for (const name of ["nvidia-smi", "nvidia-modprobe"])
    workshop.script(name, `echo ${name} "$@" >> '${directory}/calls'`);
  workshop.setEnv({ PATH: directory });
  await makeNvidiaDevices(directory);
  expect(readFileSync(`${directory}/calls`, "utf8")).toBe(calls);
});
