// NVIDIA's driver and llama.cpp's CUDA builds, as stand-ins.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { CUDA_BACKEND, CUDA_BUILDS, runtimeFilesOf } from "../../plugins/llama-cpp/native/cuda/builds.ts";
import { addedFolder } from "../../plugins/llama-cpp/native/cuda/start.ts";

function compile(path, ...words) {
  execFileSync("cc", ["-shared", "-fPIC", ...words, "-o", path]);
}

/** The variables under which a process finds a driver with that CUDA version, such as 13000, and those cards. */
export function stubDriver(directory, version, cards) {
  const folder = join(directory, "driver");
  mkdirSync(folder);
  compile(
    join(folder, "libcuda.so.1"),
    "-Wl,-soname,libcuda.so.1",
    join(import.meta.dirname, "stub-cuda-driver.c"),
  );
  return {
    LD_LIBRARY_PATH: folder,
    CUDA_STUB_VERSION: String(version),
    CUDA_STUB_CARDS: cards,
    CUDA_STUB_LOG: join(folder, "log"),
    BERTH_SANDBOX_WRITE: folder,
  };
}

/** Lays `backend` out as `berth backend install` would the build for that major version of CUDA. */
export function addStubBuild(home, major, backend) {
  const cuda = CUDA_BUILDS.find((build) => build.major === major);
  const folder = addedFolder(join(home, "backends/llama.cpp"), cuda);
  mkdirSync(folder, { recursive: true });
  copyFileSync(backend, join(folder, CUDA_BACKEND));
  for (const file of runtimeFilesOf(cuda)) compile(join(folder, file), "-xc", "/dev/null");
}
