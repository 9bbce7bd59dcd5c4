// GPUs that count bytes and compute nothing, under the real llama.cpp. They prove sizes and placement, and
// at a pace that is assumed they show how much of a card's time the host wastes.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Sandbox } from "./berth.ts";
import { builtAgainstLlamaCpp } from "./llama-cpp-programs.ts";

const hasRealGpu = ["/dev/nvidiactl", "/dev/dri", "/dev/dxg"].some((path) => existsSync(path));

export const cannotCount =
  process.platform !== "linux" || hasRealGpu || !Bun.which("c++") || !Bun.which("git");
export const NEEDS = "needs Linux with no real GPU, git and a C++ compiler";

const CARD = "gpu:24576:23700";
/** Each GPU is `KIND:TOTAL_MIB:FREE_MIB`. */
export const MACHINES = {
  "a 16 GB Mac": { gpus: ["igpu:10922:10922"], ramGib: 16 },
  "a 64 GB Mac": { gpus: ["igpu:49152:49152"], ramGib: 64 },
  // 96 GB are set aside for its GPU, which may also borrow half of the other 32.
  "a Strix Halo": { gpus: ["iread:114688:114000"], ramGib: 32 },
  "a 24 GB card": { gpus: [CARD], ramGib: 64 },
  "a 48 GB card": { gpus: ["gpu:49152:48200"], ramGib: 64 },
  "two 24 GB cards": { gpus: [CARD, CARD], ramGib: 64 },
  "a 12 GB card beside an integrated GPU": { gpus: ["igpu:48000:47000", "gpu:12288:11500"], ramGib: 64 },
};

/** `flags` are the compiler's. */
export function backendLibrary(...flags) {
  return builtAgainstLlamaCpp("counting-gpu.cpp", ["ggml-base", "ggml"], ["-shared", "-fPIC", ...flags]);
}

/** A sandbox on one of `MACHINES`, whose GPUs are called Count0, Count1 and so on. */
export class CountingMachine extends Sandbox {
  private readonly folder = join(this.directory, "gpus");
  private readonly ramGib;

  constructor(name, env = {}) {
    super();
    const { gpus, ramGib } = MACHINES[name];
    mkdirSync(this.folder);
    this.ramGib = ramGib;
    this.useRam(0);
    Object.assign(this.env, {
      BERTH_MEMINFO: join(this.directory, "meminfo"),
      GGML_BACKEND_PATH: backendLibrary(),
      GGML_COUNTING_GPUS: gpus.join(" "),
      GGML_COUNTING_DIR: this.folder,
      BERTH_SANDBOX_WRITE: this.folder,
      BERTH_MEMORY_LIMIT: `${Math.floor(0.85 * ramGib * 1024)}MiB`,
      ...env,
    });
  }

  /** Has that much RAM be in use, by other programs or by Berth's models. */
  useRam(gibibytes) {
    const [total, available] = [this.ramGib, this.ramGib - gibibytes].map((gib) =>
      Math.floor(gib * 1024 ** 2),
    );
    writeFileSync(join(this.directory, "meminfo"), `MemTotal: ${total} kB\nMemAvailable: ${available} kB\n`);
  }

  /** Has another program hold that much of a GPU. */
  take(gpu, mebibytes) {
    writeFileSync(join(this.folder, `taken.${gpu}`), String(mebibytes));
  }

  /** Makes that much of a GPU fail to be allocated, though it is reported as free. */
  hide(gpu, mebibytes) {
    writeFileSync(join(this.folder, `hidden.${gpu}`), String(mebibytes));
  }

  slowDown(millisecondsPerGraph) {
    writeFileSync(join(this.folder, "delay"), String(millisecondsPerGraph));
  }

  /** Makes the card work beside the host, for programs that start from now on. */
  pace({ stepMs, tokenMs }) {
    writeFileSync(join(this.folder, "pace.step"), String(1000 * stepMs));
    writeFileSync(join(this.folder, "pace.token"), String(1000 * tokenMs));
  }

  /** Those of a paced card since the last call. `share` is how much of the model's weights each read. */
  graphs() {
    return this.drain("graphs").map((fields) => {
      const [tokens, share, start, cost] = fields.map(Number);
      return { tokens, share, startMs: start / 1000, costMs: cost / 1000 };
    });
  }

  /** Those since the last call. `inUse` is over all processes. */
  allocations() {
    return this.drain("log").map(([gpu, outcome, bytes, inUse]) => ({
      gpu,
      granted: outcome === "granted",
      bytes: Number(bytes),
      inUse: Number(inUse),
    }));
  }

  private drain(name) {
    const path = join(this.folder, name);
    const lines = existsSync(path) ? readFileSync(path, "utf8").split("\n").filter(Boolean) : [];
    writeFileSync(path, "");
    return lines.map((line) => line.split(" "));
  }
}
