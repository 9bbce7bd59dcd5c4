// The CUDA builds of llama.cpp, and which of them runs on which card.
import { RELEASE } from "../release.ts";

/** A compute capability and a CUDA version are each written as one number: 8.6 is 86, and 12.4 is 124. */
export interface CudaBuild {
  /** CUDA's major version. */
  major: number;
  /** The version that compiled it. A driver must be at least this new to compile its PTX. */
  compiler: number;
  /** The compute capabilities that it has machine code for, which needs only a driver of the same major version. */
  machineCode: readonly number[];
  /** The oldest compute capability that it has PTX for. */
  oldestPtx: number;
  /** The package of node-llama-cpp that holds its backend, and the backend's folder there. */
  npm: { name: string; folder: string };
  /** NVIDIA's own packages of the runtime and cuBLAS, which a driver does not bring. */
  wheels: readonly { name: string; version: string; sha256: string }[];
  downloadMib: number;
  diskMib: number;
}

/** Best first. The architectures are those in the libraries' fat binaries. */
export const CUDA_BUILDS: readonly CudaBuild[] = [
  {
    major: 13,
    compiler: 131,
    machineCode: [86, 89, 120, 121],
    oldestPtx: 75,
    npm: { name: "@node-llama-cpp/linux-x64-cuda", folder: "bins/linux-x64-cuda" },
    wheels: [
      {
        name: "nvidia-cuda-runtime",
        version: "13.0.96",
        sha256: "7f82250d7782aa23b6cfe765ecc7db554bd3c2870c43f3d1821f1d18aebf0548",
      },
      {
        name: "nvidia-cublas",
        version: "13.1.1.3",
        sha256: "37936a16db8fe4ac1f065c2139360608a543a09275cb1a1af612e08cfa065436",
      },
    ],
    downloadMib: 555,
    diskMib: 736,
  },
  {
    major: 12,
    compiler: 124,
    // Machine code for 8.6 also runs on the later 8.x cards.
    machineCode: [86, 89],
    oldestPtx: 50,
    npm: { name: "@node-llama-cpp/linux-x64-cuda-ext", folder: "bins/linux-x64-cuda/fallback" },
    wheels: [
      {
        name: "nvidia-cuda-runtime-cu12",
        version: "12.4.127",
        sha256: "64403288fa2136ee8e467cdc9c9427e0434110899d07c779f25b5c068934faa5",
      },
      {
        name: "nvidia-cublas-cu12",
        version: "12.4.5.8",
        sha256: "2fc8da60df463fdefa81e323eef2e36489e1c94335b5358bcb38360adf75ac9b",
      },
    ],
    downloadMib: 535,
    diskMib: 923,
  },
];

export const CUDA_BACKEND = "libggml-cuda.so";
export const NVIDIA_LICENCE = "License.txt";
/** The first driver with CUDA 12.4, and so the oldest that suits every card. */
export const LEAST_DRIVER = 550;

/** NVIDIA's libraries, each after those that it needs. */
export function runtimeFilesOf({ major }: CudaBuild): string[] {
  return ["cudart", "cublasLt", "cublas"].map((name) => `lib${name}.so.${major}`);
}

/** The native package with a build's backend, runtime and licence. The name follows all that is pinned. */
export function cudaPackageOf({ major, wheels }: CudaBuild): string {
  return `cuda-${major}-${[RELEASE.packageVersion, ...wheels.map(({ version }) => version)].join("-")}`;
}

/** The builds that every one of these cards can run under a driver of that CUDA version, best first. */
export function cudaBuildsFor(driver: number, capabilities: readonly number[]): CudaBuild[] {
  return CUDA_BUILDS.filter(
    ({ major, compiler, machineCode, oldestPtx }) =>
      driver >= 10 * major &&
      capabilities.every((card) => machineCode.includes(card) || (card >= oldestPtx && driver >= compiler)),
  );
}
