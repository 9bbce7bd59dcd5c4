import { expect, test } from "bun:test";
import { chooseBuild } from "../../../plugins/llama-cpp/native/builds.ts";
import { buildsToTry, driverFault } from "../../../plugins/llama-cpp/native/cuda/driver.ts";
import { refuseSlow } from "../../../plugins/llama-cpp/native/vulkan.ts";
import { installedPackages } from "../../../plugins/llama-cpp/native-packages.ts";
import { gpuSigns, reservedBytesOf } from "../../../plugins/shared/gpu-signs.ts";
import { writeTree } from "../../support/artifacts.ts";
import { linux } from "../../support/gpu.ts";
import { Workshop } from "../../support/stand-in.ts";

/** The CUDA version of drivers 470, 535, 550, 570, 580 and 590. */
const DRIVERS = [114, 122, 124, 128, 130, 131];

// Each cell is the builds to try, in order, or a dash. Null is a driver that does not support the card.
test.each([
  ["GTX 1080 and P40 (Pascal)", [61], ["-", "-", "12", "12", "12", null]],
  ["P100 (Pascal)", [60], ["-", "-", "12", "12", "12", null]],
  ["V100 (Volta)", [70], ["-", "-", "12", "12", "12", null]],
  ["T4 (Turing)", [75], ["-", "-", "12", "12", "12", "13 12"]],
  ["A100 (Ampere)", [80], ["-", "-", "12", "12", "12", "13 12"]],
  ["RTX 3090 and A10 (Ampere)", [86], ["-", "12", "12", "12", "13 12", "13 12"]],
  ["RTX 4090 and L4 (Ada)", [89], [null, "12", "12", "12", "13 12", "13 12"]],
  ["H100 (Hopper)", [90], [null, "-", "12", "12", "12", "13 12"]],
  ["B200 (Blackwell)", [100], [null, null, null, "12", "12", "13 12"]],
  ["RTX 5090 (Blackwell)", [120], [null, null, null, "12", "13 12", "13 12"]],
  ["a P40 beside an RTX 4090", [61, 89], [null, "-", "12", "12", "12", null]],
  ["a T4 beside an RTX 5090", [75, 120], [null, null, null, "12", "12", "13 12"]],
])("the CUDA builds for %s", (_, capabilities, expected) => {
  const chosen = DRIVERS.map((version, index) => {
    try {
      return (
        expected[index] &&
        buildsToTry({ version, status: 0, capabilities })
          .map(({ major }) => major)
          .join(" ")
      );
    } catch (setback) {
      expect(setback.step).toContain("driver 550 or later");
      return "-";
    }
  });
  expect(chosen).toEqual(expected);
});

test("a card that no build suits, or a missing libcuda, is not blamed on the driver's age", () => {
  expect(() => buildsToTry({ version: 114, status: 0, capabilities: [37] })).toThrow("3.7 is too old");
  expect(() => buildsToTry(undefined)).toThrow("libcuda.so.1 was not found");
});

test.each([
  [999, "no-uvm", "nvidia-modprobe -u"],
  [100, "ready", "CUDA_VISIBLE_DEVICES"],
  [803, "ready", "Restart"],
  [999, "ready", "nvidia-smi"],
])("when cuInit gives %d and the driver is %s, the step has %p", (status, nvidiaDriver, words) => {
  expect(driverFault({ status }, { nvidiaDriver }).step).toContain(words);
});

test.each([
  ["AMD Radeon 8060S Graphics (RADV GFX1151)", true],
  ["AMD Radeon Graphics (RADV GFX1103_R1)", true],
  ["AMD Radeon 890M Graphics", true],
  ["NVIDIA Tegra Orin (nvgpu)", true],
  ["AMD Radeon Graphics (RADV RAPHAEL_MENDOCINO)", false],
  ["AMD Radeon Graphics (RADV RENOIR)", false],
  ["Intel(R) Iris(R) Xe Graphics (ADL GT2)", false],
  ["Intel(R) Arc(tm) Graphics (MTL)", false],
])("the integrated %s is taken unasked: %p", (description, isTaken) => {
  const take = () => refuseSlow([{ description, integrated: true }]);
  if (isTaken) expect(take).not.toThrow();
  else expect(take).toThrow("slower than the CPU");
});

const onBus = (vendor, kind = "0x030200") => ({
  "sys/bus/pci/devices/0000:01:00.0/vendor": `${vendor}\n`,
  "sys/bus/pci/devices/0000:01:00.0/class": `${kind}\n`,
});

test.each([
  ["a server's console chip", onBus("0x1a03"), [], "absent", "absent"],
  ["Intel's network card", onBus("0x8086", "0x020000"), [], "absent", "absent"],
  ["a card with no driver", onBus("0x10de"), ["NVIDIA"], "absent", "absent"],
  ["a card after a restart", { "dev/nvidiactl": "" }, ["NVIDIA"], "no-uvm", "absent"],
  ["a card at work", { "dev/nvidiactl": "", "dev/nvidia-uvm": "" }, ["NVIDIA"], "ready", "absent"],
  ["WSL", { "dev/dxg": "", "usr/lib/wsl/lib/libcuda.so.1": "" }, ["NVIDIA"], "ready", "ready"],
  ["a Radeon", { ...onBus("0x1002"), "dev/dri/renderD128": "" }, ["AMD"], "absent", "ready"],
])("the signs of %s", (_, files, vendors, nvidiaDriver, renderNodes) => {
  using workshop = new Workshop();
  writeTree(workshop.directory, files);
  expect(gpuSigns(workshop.directory)).toEqual({ vendors, nvidiaDriver, renderNodes });
});

test("memory that is set aside for an AMD GPU is read by its address", () => {
  using workshop = new Workshop();
  writeTree(workshop.directory, { "sys/bus/pci/devices/0000:c5:00.0/mem_info_vram_total": "103079215104\n" });
  expect(["0000:c5:00.0", "Vulkan0"].map((id) => reservedBytesOf(id, workshop.directory))).toEqual([
    96 * 1024 ** 3,
    undefined,
  ]);
});

test.skipIf(!linux).each([
  [[], "absent", "absent", "auto", undefined],
  [["NVIDIA"], "ready", "absent", "off", undefined],
  [
    ["NVIDIA"],
    "ready",
    "absent",
    "auto",
    /on the CPU.*"berth backend install llama.cpp", which downloads about \d+ MiB/,
  ],
  [["Intel", "NVIDIA"], "absent", "absent", "auto", /driver is not loaded.*--gpus all/],
  [["AMD"], "absent", "absent", "auto", /on the CPU.*--device \/dev\/dri/],
])(
  "with %j, NVIDIA's driver %s, render nodes %s and gpu: %s, the warning is %p",
  async (vendors, nvidiaDriver, renderNodes, gpu, warning) => {
    using workshop = new Workshop();
    const packages = { ...installedPackages(), has: () => false };
    const context = {
      platform: "linux-x64",
      dataDirectory: workshop.dataDirectory,
      options: { gpu },
      signal: new AbortController().signal,
    };
    const { gpuWarning } = await chooseBuild(packages, context, { vendors, nvidiaDriver, renderNodes });
    expect(gpuWarning).toEqual(warning && expect.stringMatching(warning));
  },
);
