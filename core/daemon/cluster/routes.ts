import { createReadStream } from "node:fs";
import { Readable } from "node:stream";
import { BerthError } from "../../../spec/errors.ts";
import { blobsOf, parseManifest } from "../../../spec/manifest.ts";
import { type Route, type RouteContext, withBody } from "../../api/http/route.ts";
import { sseFrame } from "../../api/http/stream.ts";
import { runnerRoute as route } from "../../api/runner/dialect.ts";
import { follow } from "../../api/runner/follow.ts";
import type { ClusterRole } from "./index.ts";
import { type ClusterStatus, type Order, reportSchema } from "./orders.ts";

const READ_BYTES = 1 << 20;

export function clusterRoutes(role: ClusterRole): Route[] {
  const nameOf = ({ caller }: RouteContext): string => caller.keyName ?? "";
  const frame = (order: Order): string => sseFrame(order);
  const orders = (context: RouteContext): Promise<Response> =>
    follow(context, "text/event-stream", frame({ type: "ping" }), (send, stop) =>
      role.head.connect(nameOf(context), context.peer.address, (order) => send(frame(order)), stop),
    );
  const report = withBody(reportSchema, (context, body) => {
    role.head.report(nameOf(context), body);
    return Response.json({});
  });
  return [
    route("GET", "/nodes", "admin", "List the nodes, and say whether this daemon is one", async () =>
      Response.json({ nodes: await role.head.nodes(), head: role.node?.status } satisfies ClusterStatus),
    ),
    route("GET", "/nodes/orders", "node", "Join as a node, and follow the head's orders", orders),
    route("GET", "/nodes/alive", "node", "Answer a ping", (context) => {
      role.head.heardFrom(nameOf(context));
      return Response.json({});
    }),
    route("POST", "/nodes/reports", "node", "Say that a rank has started or failed", report),
    route(
      "GET",
      "/nodes/v2/*path",
      "node",
      "Read a model that was ordered, as from an OCI registry",
      (context) => serveModel(context, role.head.modelsFor(nameOf(context))),
    ),
  ];
}

async function serveModel(
  { params, request, services: { store } }: RouteContext,
  models: string[],
): Promise<Response> {
  const [kind, digest = ""] = (params.path ?? "").split("/").slice(-2);
  if (kind === "manifests" && models.includes(digest))
    return new Response(Buffer.from(await store.readManifest(digest)));
  const manifests = kind === "blobs" ? await Promise.all(models.map((id) => store.readManifest(id))) : [];
  const blob = manifests
    .flatMap((bytes) => blobsOf(parseManifest(bytes)))
    .find((each) => each.digest === digest);
  if (blob === undefined)
    throw new BerthError("not_found", "That is no part of a model that this node is to run.");

  const [, first, last] = /^bytes=(\d+)-(\d+)$/.exec(request.headers.get("range") ?? "") ?? [];
  const [start, end] = [Number(first), Number(last)];
  const isPart = start <= end && end < blob.size;
  const file = createReadStream(store.blobPath(digest), {
    highWaterMark: READ_BYTES,
    ...(isPart && { start, end }),
  });
  const part = { status: 206, headers: { "content-range": `bytes ${start}-${end}/${blob.size}` } };
  return new Response(Readable.toWeb(file) as unknown as ReadableStream, isPart ? part : {});
}
