import * as v from "valibot";
import { DIGEST_PATTERN } from "../../../spec/digest.ts";
import { tryParseReference } from "../../../spec/reference.ts";
import { MAX_CONTEXT_SIZE, MAX_SLOTS } from "../../config/settings.ts";

/** The head pings, and the node answers. */
export const PING_EVERY_MS = 2000;
/** Counted in pings and not by the clock, so that a machine that was itself paused blames nobody. */
export const MAX_MISSED_PINGS = 15;

const whole = (min: number, max: number) => v.pipe(v.number(), v.integer(), v.minValue(min), v.maxValue(max));
const bytes = v.pipe(v.number(), v.finite(), v.minValue(0));
const id = v.pipe(v.string(), v.uuid());

/** A model by `name@digest`. */
const pinned = v.pipe(
  v.string(),
  v.check(
    (name) => DIGEST_PATTERN.test(tryParseReference(name)?.digest ?? ""),
    "must name a model by its digest",
  ),
);

const startSchema = v.strictObject({
  type: v.literal("start"),
  id,
  backend: v.string(),
  /** Of the engine, whose ranks must all be of one release. */
  version: v.optional(v.string()),
  model: pinned,
  draft: v.optional(
    v.strictObject({
      model: pinned,
      maxTokens: v.optional(whole(0, 1024)),
      minProbability: v.optional(v.number()),
    }),
  ),
  /** The node checks them against the backend's declaration, and refuses any that only config.yaml may set. */
  options: v.record(v.string(), v.union([v.string(), v.number(), v.boolean()])),
  size: v.strictObject({
    contextSize: whole(1, MAX_CONTEXT_SIZE),
    slots: whole(1, MAX_SLOTS),
    sharedTokens: v.optional(whole(1, Number.MAX_SAFE_INTEGER)),
    ramBytes: bytes,
    /** For each GPU. */
    deviceBytes: v.array(bytes),
  }),
  rank: v.strictObject({
    index: whole(1, 1023),
    machines: whole(2, 1024),
    address: v.pipe(v.string(), v.regex(/^[\w:][\w.:-]{0,252}$/, "must be a host name or an IP address")),
    port: whole(1, 65_535),
  }),
});

/** All that a head can ask of a node. Nothing in it is a path or a command line. */
export const orderSchema = v.variant("type", [
  v.strictObject({ type: v.literal("ping") }),
  startSchema,
  v.strictObject({ type: v.literal("stop"), id }),
]);

export type Order = v.InferOutput<typeof orderSchema>;
export type StartOrder = v.InferOutput<typeof startSchema>;

/** A node's word on the order with this `id`. */
export const reportSchema = v.variant("state", [
  v.object({ state: v.literal("started"), id }),
  v.object({
    state: v.literal("failed"),
    id,
    code: v.string(),
    message: v.pipe(v.string(), v.maxLength(20_000)),
  }),
]);

export type RankReport = v.InferOutput<typeof reportSchema>;

export interface NodeStatus {
  /** That of its key. */
  name: string;
  connected: boolean;
  address?: string;
  ranks: { model: string; model_id: string; index: number; state: "preparing" | "started" }[];
  /** Why its last rank failed, or its connection ended. */
  problem?: string;
}

export interface ClusterStatus {
  nodes: NodeStatus[];
  /** Set on a machine that is itself a node. */
  head?: { url: string; connected: boolean; problem?: string };
}
