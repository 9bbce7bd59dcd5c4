import { anthropicRoutes } from "../api/anthropic/routes.ts";
import type { Route, RouteContext } from "../api/http/route.ts";
import { ollamaRoutes } from "../api/ollama/routes.ts";
import { openaiRoutes } from "../api/openai/routes.ts";
import { runnerRoute as route } from "../api/runner/dialect.ts";
import { runnerRoutes } from "../api/runner/routes.ts";
import { isUsageVisible } from "../api/runner/usage-routes.ts";
import { watchRoutes } from "../api/runner/watch-routes.ts";
import { createMetrics, keyMetrics } from "../observe/metrics.ts";
import { restartReason } from "../runtime/executable.ts";
import type { Services } from "../services.ts";
import { VERSION } from "../version.ts";
import { type Bridge, bridgeRoutes } from "./bridge.ts";
import type { ClusterRole } from "./cluster/index.ts";
import { clusterRoutes } from "./cluster/routes.ts";
import type { ReloadReport } from "./reload.ts";

export interface DaemonControl {
  /** Tells this daemon from any other that answers at the same address. */
  instance: string;
  bridge: Bridge;
  cluster: ClusterRole;
  reload(): Promise<ReloadReport>;
  requestShutdown(): void;
}

/** Clients of both look for these exact words. */
const LIVENESS_TEXT = "Berth is running\n(Docker Model Runner is running. Ollama is running.)\n";

async function consoleFile(name: string, request: Request): Promise<Response> {
  return (await import("../console/serve.ts")).serveConsoleFile(name, request);
}

async function home({ request }: RouteContext): Promise<Response> {
  const header = (name: string): string => request.headers.get(name) ?? "";
  // Java's own HTTP client asks for HTML unless told otherwise.
  const isBrowser = header("accept").includes("text/html") && !header("user-agent").startsWith("Java/");
  const response = isBrowser ? await consoleFile("index.html", request) : new Response(LIVENESS_TEXT);
  response.headers.set("vary", "Accept");
  return response;
}

/** Every route that a daemon serves. */
export function daemonRoutes(services: Services, control: DaemonControl): Route[] {
  const metrics = createMetrics(services.requests, services.scheduler);
  let document: Promise<object> | undefined;
  const routes: Route[] = [
    ...runnerRoutes,
    ...watchRoutes,
    ...openaiRoutes,
    ...anthropicRoutes,
    ...ollamaRoutes,
    ...bridgeRoutes(control.bridge),
    ...clusterRoutes(control.cluster),
    route("GET", "/", "public", "Say that Berth runs, or give a browser the console", home),
    route("GET", "/console/:file", "public", "Get a file of the console", ({ params, request }) =>
      consoleFile(params.file ?? "", request),
    ),
    // 200 either way, since loaded models still answer and commands find their daemon by it.
    route("GET", "/health", "public", "Say that the daemon is alive, and if it needs a restart", () =>
      Response.json({ status: restartReason() ? "restart_needed" : "ok", instance: control.instance }),
    ),
    route("GET", "/version", "public", "Get Berth's version", () =>
      Response.json({ version: `v${VERSION}` }),
    ),
    route("GET", "/openapi.json", "public", "Get this document", async () => {
      document ??= import("../api/openapi.ts").then(({ openApiDocument }) => openApiDocument(routes));
      return Response.json(await document);
    }),
    route("GET", "/metrics", "inference", "Get Prometheus metrics", async ({ caller }) => {
      const byKey = keyMetrics(services.usage.sinceStart.filter((row) => isUsageVisible(caller, row)));
      const text = `${await metrics.metrics()}\n${await byKey.metrics()}`;
      return new Response(text, { headers: { "content-type": metrics.contentType } });
    }),
    route("GET", "/whoami", "inference", "Get the caller's scope and the name of its key", ({ caller }) =>
      Response.json({ scope: caller.scope, key_name: caller.keyName }),
    ),
    route("POST", "/reload", "admin", "Read the settings and the certificate again", async () =>
      Response.json(await control.reload()),
    ),
    route("POST", "/shutdown", "admin", "Stop once running answers have finished", () => {
      control.requestShutdown();
      return Response.json({ pid: process.pid }, { status: 202 });
    }),
  ];
  return routes;
}
