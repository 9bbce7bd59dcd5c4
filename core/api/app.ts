import { Elysia } from "elysia";
import { BerthError } from "../../spec/errors.ts";
import { parseAs } from "../../spec/parse.ts";
import type { Config } from "../config/types.ts";
import { RequestRecorder } from "../observe/request-log.ts";
import { bindInference, type RequestScope } from "../scheduler/inference.ts";
import type { Services } from "../services.ts";
import { Authorizer } from "./access/authorizer.ts";
import { checkHost, checkOrigin, preflightResponse } from "./access/browser-guard.ts";
import { checkMayUnload, checkModelAllowed, checkQuota } from "./access/key-limits.ts";
import type { Peer } from "./access/peer.ts";
import { parseJsonBody, readBodyText } from "./http/body.ts";
import { Exchange } from "./http/exchange.ts";
import { patternsOf, type RouteMatch } from "./http/patterns.ts";
import type { Caller, Dialect, Route, RouteContext } from "./http/route.ts";
import { runnerDialect } from "./runner/dialect.ts";

/** Proxies and SDKs together send a few dozen. */
const MAX_HEADERS = 100;

export type App = (request: Request, peer: Peer, signal: AbortSignal) => Promise<Response>;

/** The whole HTTP API as a function: guards, routing, errors and the request log. */
export function createApp(routes: readonly Route[], services: Services, ownerSecret?: string): App {
  const authorizer = new Authorizer(services.config, services.keys, services.usage, ownerSecret);

  // Compiled ahead of time, Elysia answers HEAD by reading the whole of the GET, and a followed log has no end.
  const elysia = new Elysia({ aot: false, strictPath: true })
    .derive(({ request }) => ({ exchange: request as Exchange }))
    .onBeforeHandle(({ exchange }) => checkHeaders(exchange, services.config))
    .resolve(async ({ exchange: { original, target, peer, match } }) => {
      if (!match) throw new BerthError("not_found", `${original.method} ${target.pathname}: not found`);
      const caller = await authorizer.authorize(original, target, peer, match.route.scope);
      if (match.params.backend !== undefined) await services.backends.get(match.params.backend);
      return { match, caller };
    })
    .onAfterHandle(({ exchange, response }) => exchange.answer(response as Response))
    .onError(({ request, error }) => {
      const exchange = request as Exchange;
      return exchange.fail(error, exchange.match?.route.dialect ?? guessDialect(routes, exchange.target));
    });

  // A path with no route passes the guards too, which is also how a preflight is answered.
  const unknown = { method: "ALL", path: "*", choose: () => undefined };
  for (const { method, path, choose } of [...patternsOf(routes), unknown]) {
    elysia.route(
      method,
      path,
      ({ exchange, match, caller }) =>
        match.route.handle(routeContext(exchange, match, caller, services, authorizer)),
      {
        transform({ request, params }) {
          (request as Exchange).match = choose(params ?? {});
        },
      },
    );
  }

  return async (request, peer, signal) => {
    const url = URL.parse(request.url.replace(/^https?\+unix:\/\/[^/]*/, "http://localhost"));
    if (url === null) return new Response("The request has no valid Host header.\n", { status: 400 });
    url.pathname = url.pathname.replace(/\/{2,}/g, "/").replace(/(.)\/$/, "$1");
    const exchange = new Exchange(request, url, peer, services);
    if (signal.aborted) exchange.client.abort(signal.reason);
    else signal.addEventListener("abort", () => exchange.client.abort(signal.reason), { once: true });
    return elysia.fetch(exchange);
  };
}

/** Answers a browser's preflight, and nothing else. */
function checkHeaders(exchange: Exchange, config: Config): Response | undefined {
  const { original, target, peer } = exchange;
  if ([...original.headers].length > MAX_HEADERS) {
    throw new BerthError("too_large", `The request has more than the limit of ${MAX_HEADERS} headers.`);
  }
  checkHost(target, peer, config);
  const origin = original.headers.get("origin");
  if (origin === null) return undefined;
  checkOrigin(origin, target, config);
  exchange.origin = origin;
  return original.method === "OPTIONS" ? preflightResponse(original) : undefined;
}

function routeContext(
  exchange: Exchange,
  match: RouteMatch,
  caller: Caller,
  services: Services,
  authorizer: Authorizer,
): RouteContext {
  const { original: request, target: url, id: requestId, peer } = exchange;
  const { signal } = exchange.client;
  const params = Object.fromEntries(
    Object.entries(match.params).map(([name, value = ""]) => [name, decodeSegment(value)]),
  );
  const recorder = new RequestRecorder(services.requests, {
    id: requestId,
    ...exchange.trace,
    keyName: caller.keyName,
    method: request.method,
    url: url.pathname,
    dialect: match.route.dialect.name,
    caller: caller.keyName ?? peer.address ?? "local",
    userAgent: request.headers.get("user-agent")?.slice(0, 200) ?? "",
  });
  exchange.recorder = recorder;
  const scope: RequestScope = {
    signal,
    cacheScope: caller.cacheScope,
    backend: params.backend,
    observer: recorder,
    async permit(model, action) {
      await checkModelAllowed({ caller, services }, model);
      if (action === "use") await checkQuota({ caller, services });
      else await checkMayUnload({ caller, services }, model);
    },
  };
  return {
    ...{ request, url, params, signal, requestId, caller, peer, services },
    inference: bindInference(services.planner, services.scheduler, scope),
    async reauthorize() {
      await authorizer.identify(request, url, peer, match.route.scope);
    },
    async json(schema) {
      recorder.body = await readBodyText(request);
      return parseAs(schema, parseJsonBody(recorder.body), "request");
    },
  };
}

function decodeSegment(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new BerthError("invalid_request", `The path holds a broken percent-escape: ${text}`);
  }
}

// An unknown path under /v1 or /api still deserves an error that its client can read.
function guessDialect(routes: readonly Route[], url: URL): Dialect {
  const top = `/${url.pathname.split("/")[1]}/`;
  return routes.find(({ paths }) => paths.some((path) => path.startsWith(top)))?.dialect ?? runnerDialect;
}
