import type { Pointer } from "../../shared/native/ffi.ts";
import { POINTERS } from "./declarations.ts";
import { ThreadGovernor } from "./governor.ts";
import { cpuFunction, type Library } from "./library.ts";

interface PoolSettings {
  threads: number;
  /** Whether threads spin for a moment after a step, to be ready for the next, before they sleep. */
  eager: boolean;
  /** Whether to use fewer threads while other programs hold cores. */
  governed: boolean;
}

/**
 * How long a thread spins for the next step, in ggml's units. Its default of 50 lasts over 100 ms on x64, on a core
 * that a projector or the daemon needs by then. This is about 10 ms there; ARM's rounds are far shorter.
 */
const SPIN = process.arch === "x64" ? 4 : 50;

/** The threads that run every step of a model's contexts, one step at a time. It must outlive them. */
export class ThreadPool implements Disposable {
  readonly threads: number;
  readonly #library: Library;
  readonly #eager: boolean;
  readonly #governor: ThreadGovernor | undefined;
  /** By size. Threads that a step leaves out would go on spinning, so fewer threads means another pool. */
  readonly #pools = new Map<number, Pointer>();
  #guests = 0;

  constructor(library: Library, { threads, eager, governed }: PoolSettings) {
    this.#library = library;
    this.threads = threads;
    this.#eager = eager;
    this.#governor = governed ? new ThreadGovernor(threads) : undefined;
  }

  /** The pool for the next step. */
  current(): { pointer: Pointer; threads: number } {
    const allowed = Math.min(this.#governor?.threads ?? this.threads, this.threads / (this.#guests ? 2 : 1));
    const threads = allowed === this.threads ? allowed : 2 ** Math.max(0, Math.floor(Math.log2(allowed)));
    const pointer = this.#pools.get(threads) ?? this.#create(threads);
    this.#pools.set(threads, pointer);
    return { pointer, threads };
  }

  /** Times a step, for the governor. */
  async observe<Result>(step: () => Result | Promise<Result>): Promise<Result> {
    if (!this.#governor || this.#guests > 0) return step();
    const [startedAt, usage] = [performance.now(), process.cpuUsage()];
    const result = await step();
    const { user, system } = process.cpuUsage(usage);
    const now = performance.now();
    this.#governor.observe(now - startedAt, (user + system) / 1000, now);
    return result;
  }

  /** Leaves half of the cores to `work`, which has threads of its own. */
  makeWayFor<Result>(work: () => Promise<Result>): Promise<Result> {
    this.#guests++;
    return work().finally(() => this.#guests--);
  }

  #create(threads: number): Pointer {
    const { c, koffi, binder } = this.#library;
    const params = c.ggml_threadpool_params_default(threads);
    const type = binder.typeOf("ggml_threadpool_params");
    const memory = new Uint8Array(koffi.sizeof(type));
    koffi.encode(memory, type, { ...params, poll: this.#eager ? SPIN : 0 });
    return this.#call("ggml_threadpool_new", memory);
  }

  #call(name: "ggml_threadpool_new" | "ggml_threadpool_free", argument: Pointer | Uint8Array): Pointer {
    const { c, koffi, binder } = this.#library;
    return koffi.call(cpuFunction(c, name), binder.prototypeOf(POINTERS[name]), argument);
  }

  [Symbol.dispose](): void {
    for (const pointer of this.#pools.values()) this.#call("ggml_threadpool_free", pointer);
    this.#pools.clear();
  }
}
