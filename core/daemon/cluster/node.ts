import { setTimeout as sleep } from "node:timers/promises";
import { BerthError } from "../../../spec/errors.ts";
import { parseAs } from "../../../spec/parse.ts";
import { parseReference } from "../../../spec/reference.ts";
import type { Client } from "../../client/client.ts";
import type { Config } from "../../config/types.ts";
import type { Runner } from "../../scheduler/runner.ts";
import { unlessAborted } from "../../scheduler/scheduler.ts";
import type { Services } from "../../services.ts";
import { dialDaemon } from "../dial.ts";
import {
  type ClusterStatus,
  MAX_MISSED_PINGS,
  orderSchema,
  PING_EVERY_MS,
  type RankReport,
  type StartOrder,
} from "./orders.ts";
import { planRank } from "./rank-plan.ts";

const RECONNECT_MS = 1000;
/** A head that refuses the key would log every try. */
const RETRY_REFUSAL_MS = 10_000;

/** This daemon as a node. It connects to its head, so it needs no open port, and runs the ranks that it is given. */
export class ClusterNode {
  readonly status: NonNullable<ClusterStatus["head"]>;
  private readonly ranks = new Map<string, AbortController>();
  private readonly stopped = new AbortController();

  constructor(
    private readonly services: Services,
    readonly head: NonNullable<Config["head"]>,
  ) {
    this.status = { url: head.url, connected: false };
  }

  async run(): Promise<void> {
    const { signal } = this.stopped;
    while (!signal.aborted) {
      const failure = BerthError.from(await this.obey().catch((error: unknown) => error));
      // Without its head a rank is of no use, and the head has given it up.
      for (const rank of this.ranks.values()) rank.abort();
      if (failure.message !== this.status.problem && !signal.aborted)
        this.services.log.logger.warn(`Not connected to the head at ${this.head.url}: ${failure.message}`);
      Object.assign(this.status, { connected: false, problem: failure.message });
      const isRefusal = ["unauthorized", "forbidden", "conflict"].includes(failure.code);
      await sleep(isRefusal ? RETRY_REFUSAL_MS : RECONNECT_MS, undefined, { signal }).catch(() => undefined);
    }
  }

  stop(): void {
    this.stopped.abort();
  }

  /** Follows orders until the connection ends, and fails with the reason. */
  private async obey(): Promise<never> {
    const { url, key } = this.head;
    const client = dialDaemon(url, "remote", { secret: key, caFile: this.services.config.registry.caFile });
    const silence = new AbortController();
    const signal = AbortSignal.any([silence.signal, this.stopped.signal]);
    let missedPings = 0;
    const watch = setInterval(() => {
      if (++missedPings > MAX_MISSED_PINGS)
        silence.abort(new BerthError("transfer_failed", "It has fallen silent."));
    }, PING_EVERY_MS);
    try {
      for await (const event of client.events("GET", "/nodes/orders", { signal })) {
        const order = parseAs(
          orderSchema,
          event,
          "order from the head, which may run another release of Berth",
        );
        if (!this.status.connected) this.services.log.logger.info(`Serving as a node of ${url}`);
        Object.assign(this.status, { connected: true, problem: undefined });
        missedPings = 0;
        if (order.type === "start") void this.runRank(order, client);
        else if (order.type === "stop") this.ranks.get(order.id)?.abort();
        else client.json("GET", "/nodes/alive", { signal }).catch(() => undefined);
      }
    } finally {
      clearInterval(watch);
    }
    throw new BerthError("transfer_failed", "It closed the connection.");
  }

  /** Runs one rank from its order to its end. */
  private async runRank(order: StartOrder, client: Client): Promise<void> {
    const { scheduler, log } = this.services;
    const { id } = order;
    const cancel = new AbortController();
    const { signal } = cancel;
    const report = (json: RankReport): Promise<unknown> =>
      client.json("POST", "/nodes/reports", { json, signal });
    const own = (): Runner[] => [...scheduler.runners].filter(({ plan }) => plan.signature === id);
    this.ranks.set(id, cancel);
    try {
      const plan = await planRank(this.services, order, (name) => this.obtain(name, signal));
      const lease = await scheduler.acquire(plan, signal);
      lease[Symbol.dispose]();
      await report({ state: "started", id });
      throw await unlessAborted(lease.runner.worker.exited, signal);
    } catch (thrown) {
      if (signal.aborted) return;
      const { code, message } = BerthError.from(thrown);
      log.logger.error(`The rank of ${order.model} failed: ${message}`);
      // A head that cannot be told would wait for this rank for ever, so it is tried until the head gives up on us.
      const tell = (): Promise<boolean> =>
        report({ state: "failed", id, code, message: message.slice(0, 10_000) }).then(
          () => true,
          () => signal.aborted,
        );
      while (!(await tell())) await sleep(RECONNECT_MS);
    } finally {
      this.ranks.delete(id);
      await scheduler.unload(own());
    }
  }

  /** The ID of the model with this digest, which is fetched from the head if this store lacks it. */
  private async obtain(name: string, signal: AbortSignal): Promise<string> {
    const { store, config, log } = this.services;
    const { digest = "" } = parseReference(name);
    const stored = await store.find(digest);
    if (stored && !stored.problem) return digest;
    log.logger.info(`Fetching ${name} from the head`);
    const { pull } = await import("../../distribution/index.ts");
    const { url, key } = this.head;
    const via = { registry: new URL(url).host, bases: [new URL(`${url}/nodes/v2/`)] };
    // With no variables there is no proxy, as for the orders.
    for await (const event of pull({ config, store }, name, { via, bearerToken: key, env: {}, signal })) {
      if (event.type === "warning") log.logger.warn(event.message);
    }
    return digest;
  }
}
