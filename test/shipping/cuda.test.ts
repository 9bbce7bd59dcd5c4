// The real CUDA libraries, as far as they go with a stand-in for the driver.
import { beforeAll, describe, expect, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DOWNLOADS } from "../../bin/start/wheels.ts";
import { CUDA_BACKEND, CUDA_BUILDS, cudaPackageOf } from "../../plugins/llama-cpp/native/cuda/builds.ts";
import { ROOT, Sandbox } from "../support/berth.ts";
import { linux } from "../support/gpu.ts";
import { stubDriver } from "../support/stub-cuda.ts";

const EXECUTABLE = join(ROOT, "dist/berth-linux-x64-cuda");
const FAT_BINARY = Buffer.from("50ed55ba01001000", "hex");

/** The compute capabilities that a library has PTX and machine code for. */
function architecturesIn(bytes) {
  const [ptx, machineCode] = [new Set(), new Set()];
  const start = bytes.indexOf(FAT_BINARY);
  const end = start + 16 + Number(bytes.readBigUInt64LE(start + 8));
  for (
    let at = start + 16;
    at < end;
    at += bytes.readUInt32LE(at + 4) + Number(bytes.readBigUInt64LE(at + 8))
  )
    (bytes.readUInt16LE(at) === 1 ? ptx : machineCode).add(bytes.readUInt32LE(at + 28));
  return { ptx: [...ptx], machineCode: [...machineCode] };
}

/** A machine whose driver has CUDA 13.0 and lists one card, and whose `cuInit` fails. */
function machineWith(executable, card, env = {}) {
  const box = new Sandbox(env);
  box.command = [executable];
  Object.assign(box.env, stubDriver(box.directory, card === "61" ? 12_040 : 13_000, card), {
    CUDA_STUB_STATUS: "100",
  });
  mkdirSync(box.home);
  writeFileSync(join(box.home, "config.yaml"), "backends: {llama.cpp: {gpu: cuda}}\n");
  return box;
}

describe.skipIf(!process.env.BERTH_TEST_SHIPPING || !linux || existsSync("/dev/nvidiactl"))(
  "CUDA (large downloads: run npm run test:shipping on Linux x64 with no NVIDIA driver)",
  () => {
    beforeAll(() => {
      // BERTH_TEST_BUILT spares a rerun the builds.
      if (process.env.BERTH_TEST_BUILT) return;
      for (const words of [[], ["--target", "linux-x64-cuda"]])
        execFileSync("npm", ["run", "--silent", "build", "--", ...words], { cwd: ROOT });
    }, 1_800_000);

    test.each(CUDA_BUILDS)("the table has the architectures and the size of CUDA $major", (cuda) => {
      const folder = join(DOWNLOADS, cudaPackageOf(cuda));
      const { ptx, machineCode } = architecturesIn(readFileSync(join(folder, CUDA_BACKEND)));
      expect(cuda.oldestPtx).toBe(Math.min(...ptx));
      // Code for 8.6 also runs on 8.9.
      expect(new Set(cuda.machineCode)).toEqual(new Set([...machineCode, 89]));
      const bytes = readdirSync(folder).reduce((sum, file) => sum + statSync(join(folder, file)).size, 0);
      expect(cuda.diskMib).toBe(Math.round(bytes / 1024 ** 2));
    });

    test.each([
      [13, "89"],
      [12, "61"],
    ])(
      "the executable unpacks only CUDA %d, whose runtime reaches the driver's cuInit",
      async (major, card) => {
        await using box = machineWith(EXECUTABLE, card);
        expect(await box.ok(["backend", "ls"])).toContain("the driver offers no card");
        const native = join(box.home, "backends/llama.cpp/native");
        const unpacked = readdirSync(native).filter((name) => name.startsWith("cuda"));
        expect(unpacked).toEqual([expect.stringMatching(`^cuda-${major}-`)]);
        const folder = join(native, unpacked[0]);
        expect(readFileSync(box.env.CUDA_STUB_LOG, "utf8")).toContain(join(folder, `libcudart.so.${major}`));

        const base = join(
          native,
          readdirSync(native).find((name) => name.startsWith("linux-x64@")),
          "linux-x64",
        );
        const env = { ...process.env, LD_LIBRARY_PATH: `${box.env.LD_LIBRARY_PATH}:${base}` };
        const linking = execFileSync("sh", ["-c", 'ldd -r "$0" 2>&1', join(folder, CUDA_BACKEND)], {
          env,
          encoding: "utf8",
        });
        expect(linking).toContain(`${folder}/libcublasLt.so.${major}`);
        expect(linking).not.toMatch(/not found|undefined symbol/);
        expect(readFileSync(`${EXECUTABLE}.LICENSES.txt`, "utf8")).toContain(
          readFileSync(join(folder, "License.txt"), "utf8").trim(),
        );
      },
    );

    test("one command adds CUDA to the plain executable, and says the size first", async () => {
      const forDownloads = Object.entries(process.env).filter(([name]) =>
        /^(HOME|PIP_.*|.*(CA_|CERT|proxy).*)$/i.test(name),
      );
      await using box = machineWith(join(ROOT, "dist/berth"), "89", {
        ...Object.fromEntries(forDownloads),
        BERTH_SANDBOX: "required",
      });
      expect((await box.run(["backend", "ls"])).stderr).toContain("berth backend install llama.cpp");
      const { code, stderr } = await box.run(["backend", "install", "llama.cpp"]);
      expect([code, stderr]).toEqual([0, expect.stringMatching(/^Adding CUDA 13: \d+ MiB to download/)]);
      expect(await box.ok(["backend", "ls"])).toContain("the driver offers no card");
      expect(readFileSync(box.env.CUDA_STUB_LOG, "utf8")).toContain("libcudart.so.13");
      await box.ok(["backend", "uninstall", "llama.cpp"]);
      expect(await box.ok(["backend", "ls"])).toContain("built without it");
    });
  },
);
