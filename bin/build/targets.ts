import { speechPackageOf } from "../../plugins/transcribe-cpp/package.ts";

export interface BuildTarget {
  bun: Bun.Build.CompileTarget;
  /** The npm package that holds Bun for this platform. */
  runtimePackage: string;
  /** The native packages to embed: koffi, transcribe.cpp, and the builds of llama.cpp. */
  native: readonly string[];
  /** Whether to embed the CUDA builds too, with NVIDIA's runtime. */
  cuda?: true;
}

const LINUX_X64 = { bun: "bun-linux-x64", runtimePackage: "@oven/bun-linux-x64" } as const;

export const TARGETS: Readonly<Record<string, BuildTarget>> = {
  "darwin-arm64": {
    bun: "bun-darwin-arm64",
    runtimePackage: "@oven/bun-darwin-aarch64",
    native: ["koffi-darwin-arm64", speechPackageOf("darwin-arm64"), "mac-arm64-metal"],
  },
  "linux-x64": {
    ...LINUX_X64,
    native: ["koffi-linux-x64", speechPackageOf("linux-x64"), "linux-x64", "linux-x64-vulkan"],
  },
  "linux-x64-cuda": {
    ...LINUX_X64,
    native: ["koffi-linux-x64", speechPackageOf("linux-x64"), "linux-x64", "linux-x64-vulkan"],
    cuda: true,
  },
  "linux-arm64": {
    bun: "bun-linux-arm64",
    runtimePackage: "@oven/bun-linux-aarch64",
    native: ["koffi-linux-arm64", speechPackageOf("linux-arm64"), "linux-arm64"],
  },
};
