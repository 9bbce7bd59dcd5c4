import { BerthError } from "../../../spec/errors.ts";
import { homePaths } from "../../config/home.ts";
import { selectLines } from "../../log.ts";
import type { RequestRecord } from "../../observe/request-log.ts";
import { cachedForOtherKey, matchesFilter } from "../../observe/request-search.ts";
import { readTextIfExists } from "../../runtime/files.ts";
import type { Route, RouteContext } from "../http/route.ts";
import { sseFrame } from "../http/stream.ts";
import { runnerRoute as route } from "./dialect.ts";
import { follow } from "./follow.ts";
import { groupByModel } from "./recorded-requests.ts";

function booleanQuery(url: URL, name: string): boolean {
  const value = url.searchParams.get(name) ?? "false";
  if (/^(1|t|true|)$/i.test(value)) return true;
  if (/^(0|f|false)$/i.test(value)) return false;
  throw new BerthError("invalid_request", `The query parameter "${name}" must be true or false.`);
}

function wantsEvents(request: Request): boolean {
  return request.headers.get("accept")?.includes("text/event-stream") ?? false;
}

async function logs(context: RouteContext): Promise<Response> {
  const { url, services } = context;
  const hideEngines = booleanQuery(url, "no-engines");
  const text = (await readTextIfExists(homePaths(services.config.home).log)) ?? "";
  const past = selectLines(text, { tail: Number(url.searchParams.get("tail")), hideEngines });
  const contentType = "text/plain; charset=utf-8";
  if (!booleanQuery(url, "follow")) return new Response(past, { headers: { "content-type": contentType } });
  return follow(context, contentType, past, (send) =>
    services.log.subscribe((line) => send(selectLines(line, { hideEngines }))),
  );
}

async function recordedRequests(context: RouteContext): Promise<Response> {
  const { request, url, services } = context;
  const name = url.searchParams.get("model");
  const modelId = name ? ((await services.planner.find(name))?.id ?? name) : undefined;
  const isWanted = (record: RequestRecord): boolean =>
    record.status !== undefined && (!modelId || record.modelId === modelId);
  const existing = services.requests.records.filter(isWanted);
  if (!wantsEvents(request)) return Response.json(groupByModel(existing, "whole"));

  const event = (type: string, record: RequestRecord): string =>
    sseFrame(groupByModel([record], "short"), type);
  const past = booleanQuery(url, "include_existing")
    ? existing.map((record) => event("existing_request", record))
    : [];
  return follow(
    context,
    "text/event-stream",
    past.join("") + sseFrame({ status: "connected" }, "connected"),
    (send) => services.requests.subscribe((record) => isWanted(record) && send(event("new_request", record))),
  );
}

async function activity(context: RouteContext): Promise<Response> {
  const {
    request,
    url,
    services: { requests },
  } = context;
  const summary = ({ bodies: _bodies, ...rest }: RequestRecord): RequestRecord => rest;
  const filter = url.searchParams.get("filter");
  const isWanted = (record: RequestRecord): boolean => !filter || matchesFilter(record, filter);
  const existing = requests.records.filter(isWanted).map(summary);
  if (!wantsEvents(request)) return Response.json(existing);
  return follow(context, "text/event-stream", sseFrame(existing, "existing"), (send) =>
    requests.subscribe((record) => isWanted(record) && send(sseFrame(summary(record), "request"))),
  );
}

export interface RequestReport extends RequestRecord {
  keepsBodies: boolean;
  /** The caller under whose API key this prompt was cached already. */
  cachedForOtherKey?: string;
}

function oneActivity({ params, services: { requests } }: RouteContext): Response {
  const record = requests.records.find(({ id }) => id === params.id);
  if (!record) throw new BerthError("not_found", `The request ${params.id} is no longer in the log.`);
  return Response.json({
    ...record,
    keepsBodies: requests.keepsBodies,
    cachedForOtherKey: cachedForOtherKey(record, requests.records),
  } satisfies RequestReport);
}

/** The log and the latest requests. They hold users' text, so all need the admin scope. */
export const watchRoutes: Route[] = [
  route("GET", "/logs", "admin", "Read the log", logs, {
    query: {
      follow: "Go on as it grows",
      tail: "Only this many last lines",
      "no-engines": "Leave out the engines' own lines",
    },
  }),
  route("GET", "/engines/requests", "admin", "List the latest exchanges of each model", recordedRequests, {
    query: { model: "Only this model", include_existing: "As events, start with the past ones" },
  }),
  route("GET", "/engines/activity", "admin", "List the latest requests, with their figures", activity, {
    query: { filter: "Only those with all these words in their labels, prompt or answer" },
  }),
  route("GET", "/engines/activity/:id", "admin", "Get one request, with its text", oneActivity),
];
