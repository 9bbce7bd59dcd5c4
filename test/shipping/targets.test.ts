import { describe, expect, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { zstdDecompressSync } from "node:zlib";
import { compressedPackage } from "../../bin/build/packages.ts";
import { visionPackage } from "../../bin/build/vision/index.ts";
import { pinnedRelease } from "../../bin/install/pins.js";
import { FUNCTIONS } from "../../plugins/llama-cpp/native/declarations.ts";
import { RELEASE } from "../../plugins/llama-cpp/native/release.ts";
import { FUNCTIONS as VISION_FUNCTIONS } from "../../plugins/llama-cpp/vision/declarations.ts";
import { FUNCTIONS as SPEECH_FUNCTIONS } from "../../plugins/transcribe-cpp/native/declarations.ts";
import { speechPackageOf } from "../../plugins/transcribe-cpp/package.ts";
import { ROOT, Sandbox } from "../support/berth.ts";
import { smolLm2 } from "../support/models.ts";
import { stripes } from "../support/pictures.ts";
import { projectorGguf } from "../support/projectors.ts";
import { symbolsOf } from "./mach-o.ts";

const LIBRARIES = {
  "mac-arm64-metal": /ggml-metal/,
  "linux-x64": /ggml-cpu-haswell/,
  "linux-x64-vulkan": /ggml-vulkan/,
  "linux-arm64": /ggml-cpu/,
};

const MAC_RELEASE = pinnedRelease("darwin-arm64");

const ARM_RULE = "/usr/lib/binfmt.d/qemu-aarch64.conf";
const ARM_LIBRARIES = "/usr/aarch64-linux-gnu";

const MACHINES = { cffaedfe0c000001: "Mach-O arm64", "3e00": "ELF x64", b700: "ELF arm64" };
const machineOf = (bytes) => MACHINES[bytes.toString("hex", 0, 8)] ?? MACHINES[bytes.toString("hex", 18, 20)];

/** Recomputes each page hash of a Mach-O file's ad-hoc signature, without which Apple silicon will not run it. */
function signatureHolds(bytes) {
  let command = 32;
  while (bytes.readUInt32LE(command) !== 0x1d) command += bytes.readUInt32LE(command + 4);
  const blob = bytes.readUInt32LE(command + 8);
  const directory = blob + bytes.readUInt32BE(blob + 16);
  const field = (offset) => bytes.readUInt32BE(directory + offset);
  const [hashes, pages, limit, pageSize] = [
    directory + field(16),
    field(28),
    field(32),
    2 ** bytes[directory + 39],
  ];
  const pageHolds = (_, page) =>
    createHash("sha256")
      .update(bytes.subarray(page * pageSize, Math.min((page + 1) * pageSize, limit)))
      .digest()
      .equals(bytes.subarray(hashes + page * 32, hashes + page * 32 + 32));
  return (
    limit === blob &&
    pages === Math.ceil(limit / pageSize) &&
    Array.from({ length: pages }, pageHolds).every(Boolean)
  );
}

describe.skipIf(!process.env.BERTH_TEST_SHIPPING)(
  "release builds (large downloads: run npm run test:shipping)",
  () => {
    test.each([
      ["darwin-arm64", "Mach-O arm64", ["mac-arm64-metal"]],
      ["linux-x64", "ELF x64", ["linux-x64", "linux-x64-vulkan"]],
      ["linux-x64-cuda", "ELF x64", ["linux-x64", "linux-x64-vulkan"]],
      ["linux-arm64", "ELF arm64", ["linux-arm64"]],
    ])(
      "%s is for %s, with its own native libraries, a checksum and licences",
      (target, machine, packages) => {
        execFileSync("npm", ["run", "--silent", "build", "--", "--target", target], { cwd: ROOT });
        const path = join(ROOT, `dist/berth-${target}`);
        const bytes = readFileSync(path);
        expect(machineOf(bytes)).toBe(machine);
        if (target.startsWith("darwin")) expect(signatureHolds(bytes)).toBe(true);
        expect(readFileSync(`${path}.sha256`, "utf8")).toBe(
          `${createHash("sha256").update(bytes).digest("hex")}  berth-${target}\n`,
        );
        const licences = readFileSync(`${path}.LICENSES.txt`, "utf8");
        for (const name of ["valibot", "undici", "preact", "mediabunny", `@node-llama-cpp/${packages[0]}`])
          expect(licences).toContain(`\n${name} `);
        expect(licences).toContain("\n@transcribe-cpp/");
        expect(licences).not.toContain("codec-parser");

        for (const [name, library] of Object.entries(LIBRARIES)) {
          const { files } = compressedPackage(
            name,
            name.startsWith("mac") ? MAC_RELEASE : pinnedRelease("linux-x64"),
          );
          const inside = files.filter(({ source }) => bytes.includes(readFileSync(source)));
          expect([name, inside.length === files.length]).toEqual([name, packages.includes(name)]);
          expect(files.some((file) => library.test(file.path))).toBe(true);
        }
      },
    );

    test("the Mac file holds every library and symbol that the binding names, and all that libmtmd needs", async () => {
      const executable = readFileSync(join(ROOT, "dist/berth-darwin-arm64"));
      const packages = [
        ...["koffi-darwin-arm64", "mac-arm64-metal", speechPackageOf("darwin-arm64")].map((name) =>
          compressedPackage(name, MAC_RELEASE),
        ),
        await visionPackage("darwin-arm64", MAC_RELEASE, false),
      ];
      const library = (start) => {
        const { source } = packages
          .flatMap(({ files }) => files)
          .find(({ path }) => basename(path).startsWith(start));
        expect(executable.includes(readFileSync(source))).toBe(true);
        const bytes = zstdDecompressSync(readFileSync(source));
        expect([start, machineOf(bytes), signatureHolds(bytes)]).toEqual([start, "Mach-O arm64", true]);
        return symbolsOf(bytes);
      };
      const missing = (names, { defined }) =>
        names.map((name) => RELEASE.symbols[name] ?? name).filter((name) => !defined.includes(name));

      expect(missing(["napi_register_module_v1"], library("koffi."))).toEqual([]);
      for (const [name, functions] of Object.entries(FUNCTIONS))
        expect(missing(Object.keys(functions), library(`lib${name}.`))).toEqual([]);
      expect(missing(Object.keys(SPEECH_FUNCTIONS), library("libtranscribe."))).toEqual([]);
      const mtmd = library("libmtmd.");
      expect(missing(Object.keys(VISION_FUNCTIONS), mtmd)).toEqual([]);
      const borrowed = mtmd.needed.filter((name) => /ggml|gguf|llama|clip|mtmd/.test(name));
      const defined = Object.keys(FUNCTIONS).flatMap((name) => library(`lib${name}.`).defined);
      expect([borrowed.length > 50, missing(borrowed, { defined })]).toEqual([true, []]);
      // Zig's C++ library must stay its own, or the system's would be mixed with it.
      expect([...mtmd.needed, ...mtmd.defined].filter((name) => /^_ZN?K?St/.test(name))).toEqual([]);
    });

    test.skipIf(!existsSync(ARM_RULE) || !existsSync(ARM_LIBRARIES))(
      "linux-arm64 answers, and reads an image (needs Debian's qemu-user-static and libstdc++6-arm64-cross)",
      async () => {
        const settings = { BERTH_CONTEXT_SIZE: "512", BERTH_SLOTS: "1", BERTH_SANDBOX: "off" };
        await using box = new Sandbox({
          ...settings,
          QEMU_LD_PREFIX: ARM_LIBRARIES,
          QEMU_CPU: "neoverse-n1",
        });
        // The rule that starts arm64 programs, workers too, holds only inside this user namespace.
        const formats = "/proc/sys/fs/binfmt_misc";
        const script = `mount -t binfmt_misc none ${formats} && cat ${ARM_RULE} > ${formats}/register && exec "$@"`;
        box.command = ["unshare", "-Urm", "sh", "-c", script, "sh", join(ROOT, "dist/berth-linux-arm64")];
        await box.ok([
          "package",
          "--gguf",
          smolLm2(),
          "--mmproj",
          projectorGguf("llava", 576, { side: 2 }),
          "chat",
        ]);
        const daemon = await box.serve();
        const ask = async (content, max_tokens) => {
          const messages = [
            { role: "system", content: "You are a helpful assistant." },
            { role: "user", content },
          ];
          return (
            await daemon.post("/v1/chat/completions", { model: "chat", messages, max_tokens, temperature: 0 })
          ).json();
        };
        expect((await ask("What is the capital of France?", 8)).choices[0].message.content).toContain(
          "Paris",
        );
        const url = `data:image/png;base64,${stripes(1).toString("base64")}`;
        expect((await ask([{ type: "image_url", image_url: { url } }], 1)).usage.completion_tokens).toBe(1);
        expect(JSON.stringify(await daemon.get("/engines/_backends"))).toContain(
          "(linux-arm64) with image input",
        );
      },
    );
  },
);
