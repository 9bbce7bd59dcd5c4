import type { BackendSource } from "./protocol.ts";
import type { Worker } from "./worker.ts";

/** Long enough for the load that usually follows a probe. */
const IDLE_MS = 15_000;

interface IdleWorker {
  worker: Worker;
  users: number;
  expiry?: ReturnType<typeof setTimeout>;
}

/** At most one worker without a model for each backend. It answers questions, and then takes the next load. */
export class WorkerPool {
  private readonly idle = new Map<string, IdleWorker>();
  /** The backend whose idle worker never expires. */
  spareFor?: string;

  constructor(private readonly start: (source: BackendSource) => Worker) {}

  has(name: string): boolean {
    return this.idle.has(name);
  }

  async use<T>(source: BackendSource, question: (worker: Worker) => Promise<T>): Promise<T> {
    let entry = this.idle.get(source.name);
    clearTimeout(entry?.expiry);
    if (!entry?.worker.isAlive) {
      entry = { worker: this.start(source), users: 0 };
      this.idle.set(source.name, entry);
    }
    entry.users++;
    try {
      await entry.worker.opened;
      return await question(entry.worker);
    } finally {
      this.release(source.name, entry);
    }
  }

  /** The backend's worker, if it is free. It is then the caller's to stop. */
  take(name: string): Worker | undefined {
    const entry = this.idle.get(name);
    if (entry === undefined || entry.users > 0) return undefined;
    clearTimeout(entry.expiry);
    this.idle.delete(name);
    return entry.worker.isAlive ? entry.worker : undefined;
  }

  async discard(name: string): Promise<void> {
    const entry = this.idle.get(name);
    this.idle.delete(name);
    clearTimeout(entry?.expiry);
    await entry?.worker.discard();
  }

  async close(): Promise<void> {
    await Promise.all([...this.idle.keys()].map((name) => this.discard(name)));
  }

  private release(name: string, entry: IdleWorker): void {
    entry.users--;
    if (entry.users > 0 || name === this.spareFor || this.idle.get(name) !== entry) return;
    entry.expiry = setTimeout(() => void this.discard(name), IDLE_MS);
  }
}
