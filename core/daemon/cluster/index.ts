import { isDeepStrictEqual } from "node:util";
import type { Services } from "../../services.ts";
import { Head } from "./head.ts";
import { ClusterNode } from "./node.ts";

/** A daemon's part among several machines. Node keys make it a head, and the setting `head` makes it a node. */
export class ClusterRole {
  readonly head: Head;
  node?: ClusterNode;

  constructor(private readonly services: Services) {
    this.head = new Head(services);
    services.scheduler.spread = (runner) => this.head.spread(runner);
  }

  /** Follows the setting, at the start and after a reload. */
  refresh(): void {
    const { head } = this.services.config;
    if (isDeepStrictEqual(head, this.node?.head)) return;
    this.node?.stop();
    this.node = head && new ClusterNode(this.services, head);
    void this.node?.run();
  }

  stop(): void {
    this.head.isDraining = true;
    this.node?.stop();
  }
}
