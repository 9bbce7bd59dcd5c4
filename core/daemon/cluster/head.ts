import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { freePort } from "../../../sdk/helpers/server/start.ts";
import type { Cluster, Model, Rank } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { defined } from "../../../spec/objects.ts";
import { parseReference } from "../../../spec/reference.ts";
import type { Runner } from "../../scheduler/runner.ts";
import type { Services } from "../../services.ts";
import {
  MAX_MISSED_PINGS,
  type NodeStatus,
  type Order,
  PING_EVERY_MS,
  type RankReport,
  type StartOrder,
} from "./orders.ts";

/** A node tries to connect every second, so one that is up joins a head that has just started within this. */
const JOIN_WAIT_MS = 2500;

/** A rank that a node has been ordered to run. */
interface Assignment {
  order: StartOrder;
  runner: Runner;
  state: "preparing" | "started";
  started: PromiseWithResolvers<void>;
}

/** A node's open connection. */
interface Link {
  name: string;
  address?: string;
  send(order: Order): void;
  missedPings: number;
  assignments: Map<string, Assignment>;
}

/** Gives the nodes their ranks of each model that is spread over machines. A node is known by its key's name. */
export class Head {
  private readonly links = new Map<string, Link>();
  private readonly problems = new Map<string, string>();
  private readonly ports = new Map<number, Runner>();
  /** Set when the daemon takes no more connections, and so cannot hear that a node is alive. */
  isDraining = false;

  constructor(private readonly services: Services) {}

  async nodes(): Promise<NodeStatus[]> {
    return (await this.names()).map((name) => {
      const link = this.links.get(name);
      const ranks = [...(link?.assignments.values() ?? [])].map(({ order, runner: { plan }, state }) => ({
        model: plan.name,
        model_id: plan.stored.id,
        index: order.rank.index,
        state,
      }));
      return {
        name,
        connected: link !== undefined,
        address: link?.address,
        ranks,
        problem: this.problems.get(name),
      };
    });
  }

  /** Takes a node in. Returns what to call when its connection ends. */
  connect(name: string, address: string | undefined, send: Link["send"], hangUp: () => void): () => void {
    const other = this.links.get(name);
    if (other) {
      const advice = 'Give each node a key of its own, from "berth key create NAME --scope node".';
      throw new BerthError(
        "conflict",
        `The node "${name}" is connected already, from ${other.address}. ${advice}`,
      );
    }
    const link: Link = { name, address, send, missedPings: 0, assignments: new Map() };
    const pings = setInterval(() => {
      if (this.isDraining || ++link.missedPings <= MAX_MISSED_PINGS) return send({ type: "ping" });
      this.lose(link, `it has not answered for ${(MAX_MISSED_PINGS * PING_EVERY_MS) / 1000} s`);
      hangUp();
    }, PING_EVERY_MS);
    this.links.set(name, link);
    this.problems.delete(name);
    this.services.log.logger.info(`The node "${name}" has joined, from ${address}`);
    return () => {
      clearInterval(pings);
      this.lose(link, "its connection ended");
    };
  }

  heardFrom(name: string): void {
    const link = this.links.get(name);
    if (link) link.missedPings = 0;
  }

  report(name: string, report: RankReport): void {
    const assignment = this.links.get(name)?.assignments.get(report.id);
    // A rank may end by itself as the head's engine closes, before it is told to stop.
    if (assignment === undefined || assignment.runner.activity === "leaving") return;
    if (report.state === "started") {
      assignment.state = "started";
      this.problems.delete(name);
      assignment.started.resolve();
      return;
    }
    this.problems.set(name, report.message);
    const code = report.code === "insufficient_memory" ? report.code : "engine_failed";
    assignment.started.reject(new BerthError(code, `On the node "${name}": ${report.message}`));
    if (assignment.state === "started")
      void assignment.runner.worker.discard(`lost its rank on the node "${name}": ${report.message}`);
  }

  /** The only models that a node may read are those that it has been told to run. */
  modelsFor(name: string): string[] {
    return [...(this.links.get(name)?.assignments.values() ?? [])].flatMap(({ runner }) => {
      const { model, draft } = runner.plan.context;
      return draft ? [model.id, draft.model.id] : [model.id];
    });
  }

  /**
   * Starts the other machines' ranks of a model, if it has any, and returns this machine's. They stop when the
   * runner's worker ends. With no node keys, starting them is left to the operator.
   */
  async spread(runner: Runner): Promise<Rank | undefined> {
    if ((await this.names()).length === 0) return undefined;
    const cluster = await runner.worker.call("cluster", runner.plan.context);
    if (cluster === undefined || cluster.machines < 2) return undefined;
    const rank = { ...cluster, port: await this.claimPort(cluster, runner), index: 0 };
    const order = await this.orderFor(runner);
    const links = await this.choose(runner, cluster.machines - 1);
    const starts = links.map((link, index) =>
      this.assign(link, runner, { ...order, id: randomUUID(), rank: { ...rank, index: index + 1 } }),
    );
    await Promise.all(starts);
    return rank;
  }

  private async names(): Promise<string[]> {
    const keys = await this.services.keys.list();
    return keys.flatMap(({ scope, name }) => (scope === "node" ? [name] : [])).sort();
  }

  /** The ranks of two models must never meet on one port. */
  private async claimPort({ port: wanted }: Cluster, runner: Runner): Promise<number> {
    const port = wanted ?? (await freePort());
    const holder = this.ports.get(port);
    if (holder?.activity === "leaving") await holder.worker.exited;
    else if (holder) {
      throw new BerthError(
        "conflict",
        `The ranks of ${holder.plan.name} meet on port ${port}. Unload it, or take that port out of config.yaml.`,
      );
    }
    this.ports.set(port, runner);
    void runner.worker.exited.then(() => this.ports.get(port) === runner && this.ports.delete(port));
    return port;
  }

  /** The least busy nodes. */
  private async choose({ plan }: Runner, count: number): Promise<Link[]> {
    const names = await this.names();
    for (const deadline = Date.now() + JOIN_WAIT_MS; this.links.size < count && Date.now() < deadline; )
      await sleep(50);
    const links = names.flatMap((name) => this.links.get(name) ?? []);
    if (links.length >= count)
      return links.sort((a, b) => a.assignments.size - b.assignments.size).slice(0, count);
    const absent = names.filter((name) => !this.links.has(name)).map((name) => `"${name}"`);
    const advice =
      absent.length > 0
        ? `Not connected: ${absent.join(", ")}. Start Berth there; "berth doctor" on a node says what is wrong.`
        : 'Add more with "berth key create NAME --scope node".';
    throw new BerthError(
      "engine_failed",
      `${plan.name} needs ${count} node(s) beside this machine, and has ${links.length}. ${advice}`,
    );
  }

  private async orderFor({ plan }: Runner): Promise<Omit<StartOrder, "id" | "rank">> {
    const { backend, context, shape } = plan;
    const { store, backends } = this.services;
    const pin = async ({ id }: Model): Promise<string> => {
      const [tag = "unnamed"] = (await store.get(id)).tags;
      const { registry, repository } = parseReference(tag);
      return `${registry}/${repository}@${id}`;
    };
    const open = Object.entries(defined(context.options)).filter(([name]) => !backend.options[name]?.trusted);
    return {
      type: "start",
      backend: backend.name,
      version: (await backends.status(backend.name)).version,
      model: await pin(context.model),
      draft: context.draft && { ...context.draft, model: await pin(context.draft.model) },
      options: Object.fromEntries(open) as StartOrder["options"],
      size: {
        contextSize: shape.contextSize,
        slots: shape.slots,
        sharedTokens: shape.plan?.sharedTokens,
        ramBytes: shape.plan?.ramBytes ?? shape.memory.ramBytes,
        deviceBytes: shape.plan?.devices.map(({ bytes }) => bytes) ?? [],
      },
    };
  }

  private assign(link: Link, runner: Runner, order: StartOrder): Promise<void> {
    const started = Promise.withResolvers<void>();
    link.assignments.set(order.id, { order, runner, state: "preparing", started });
    link.send(order);
    void runner.worker.exited.then((cause) => {
      link.assignments.delete(order.id);
      link.send({ type: "stop", id: order.id });
      started.reject(cause);
    });
    return started.promise;
  }

  private lose(link: Link, cause: string): void {
    const { name, assignments } = link;
    if (this.links.get(name) !== link) return;
    this.links.delete(name);
    this.problems.set(name, `It was lost, as ${cause}.`);
    this.services.log.logger.warn(`Lost the node "${name}", as ${cause}`);
    for (const { runner } of assignments.values())
      void runner.worker.discard(
        `lost the node "${name}", as ${cause}. The next request loads the model again once it is back.`,
      );
  }
}
