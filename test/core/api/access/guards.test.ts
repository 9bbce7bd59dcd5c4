import { afterEach, beforeEach, describe, expect, test } from "bun:test";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { createApp } from "../../../../core/api/app.ts";
import { loadConfig } from "../../../../core/config/load.ts";
import { daemonRoutes } from "../../../../core/daemon/routes.ts";
import { createServices } from "../../../../core/services.ts";
import { Sandbox } from "../../../support/berth.ts";

let box;
beforeEach(() => {
  box = new Sandbox();
});
afterEach(() => box.dispose());

/** The daemon's real route table, with each handler replaced by one that only notes that it was reached. */
async function guarded(env = {}) {
  const services = await createServices(await loadConfig({ ...box.env, ...env }), [
    { name: "x", formats: [] },
  ]);
  const routes = daemonRoutes(services, { instance: "test", requestShutdown() {} });
  const reached = [];
  const handlerOf = (route) => async (context) => {
    reached.push(route);
    return Response.json(context.caller);
  };
  const app = createApp(
    routes.map((route) => ({ ...route, handle: handlerOf(route) })),
    services,
  );
  const send = (method, path, { peer = "local", host = "127.0.0.1:12434", headers = {} } = {}) =>
    app(
      new Request(`http://${host}${path}`, { method, headers }),
      { kind: peer },
      new AbortController().signal,
    );
  const status = async (...args) => (await send(...args)).status;
  return { routes, reached, keys: services.keys, send, status };
}

const bearer = (secret) => ({ authorization: `Bearer ${secret}` });
const everyPath = (routes) =>
  routes.flatMap((route) =>
    route.paths.map((path) => [route, path.replace(/:\w+/g, "x").replace(/\*\w+/, "a/b")]),
  );

describe("every route", () => {
  test("has a scope and enforces it", async () => {
    const { routes, reached, keys, status } = await guarded();
    const callers = [
      [{}, { public: 200, inference: 401, admin: 401, node: 401 }],
      [bearer("wrong"), { public: 200, inference: 401, admin: 401, node: 401 }],
      [
        { "x-api-key": await keys.create({ name: "i", scope: "inference" }) },
        { public: 200, inference: 200, admin: 403, node: 403 },
      ],
      [
        bearer(await keys.create({ name: "a", scope: "admin" })),
        { public: 200, inference: 200, admin: 200, node: 403 },
      ],
      [
        bearer(await keys.create({ name: "n", scope: "node" })),
        { public: 200, inference: 403, admin: 403, node: 200 },
      ],
    ];
    expect(routes.length).toBeGreaterThan(50);
    for (const [route, path] of everyPath(routes)) {
      for (const [headers, statuses] of callers) {
        const expected = statuses[route.scope];
        expect([route.method, path, await status(route.method, path, { headers })]).toEqual([
          route.method,
          path,
          expected,
        ]);
        expect(reached.splice(0)).toEqual(expected === 200 ? [route] : []);
      }
    }
  });

  test("that changes the store or the daemon, or shows users' text, is for admins", async () => {
    const { routes } = await guarded();
    const harmless =
      /\/(completions?|infill|embeddings?|embed|rerank(ing)?|score|systemone|generations|audio\/\w+|responses.*|messages.*|(de)?tokenize|chat|generate|show)$/;
    for (const [route, path] of everyPath(routes)) {
      const changes = !["GET", "HEAD"].includes(route.method) && !harmless.test(path);
      if (changes || /logs|requests|activity|export/.test(path))
        expect([path, route.scope]).toEqual([path, path === "/nodes/reports" ? "node" : "admin"]);
    }
  });

  test("refuses a foreign Host or Origin before it runs", async () => {
    const { routes, reached, status } = await guarded();
    for (const [route, path] of everyPath(routes)) {
      expect(await status(route.method, path, { host: "rebound.example" })).toBe(403);
      expect(
        await status(route.method, path, {
          headers: { origin: "https://page.example", "content-type": "text/plain" },
        }),
      ).toBe(403);
    }
    expect(reached).toEqual([]);
  });
});

test("with no keys, this machine may do anything, a container may run models, and the network nothing", async () => {
  const { status } = await guarded();
  const both = async (options) => [
    await status("GET", "/v1/models", options),
    await status("DELETE", "/models/a", options),
  ];
  expect(await both({ headers: bearer("placeholder") })).toEqual([200, 200]);
  expect(await both({ peer: "container" })).toEqual([200, 403]);
  expect(await both({ host: "host.docker.internal:12434" })).toEqual([200, 403]);
  expect(await both({ peer: "network" })).toEqual([401, 401]);
});

test("allow_keyless opens inference, and nothing more", async () => {
  const { status, keys } = await guarded({ BERTH_ALLOW_KEYLESS: "true" });
  await keys.create({ name: "a", scope: "admin" });
  for (const peer of ["network", "local"]) {
    expect([
      await status("GET", "/v1/models", { peer }),
      await status("DELETE", "/models/a", { peer }),
    ]).toEqual([200, 403]);
  }
});

test("localhost on any port is a welcome origin, and more can be configured", async () => {
  const { send, status } = await guarded({
    BERTH_ALLOWED_ORIGINS: "https://*.team.example",
    BERTH_ALLOWED_HOSTS: "gpu.team.example",
  });
  for (const origin of [
    "http://localhost:3000",
    "https://127.0.0.1",
    "http://[::1]:8",
    "https://chat.team.example",
  ]) {
    const response = await send("OPTIONS", "/v1/chat/completions", { headers: { origin } });
    expect([response.status, response.headers.get("access-control-allow-origin")]).toEqual([204, origin]);
  }
  for (const origin of [
    "null",
    "http://localhost.evil.example",
    "https://team.example.evil.example",
    "http://127.0.0.1.example",
  ]) {
    expect(await status("GET", "/models", { headers: { origin } })).toBe(403);
  }
  expect(await status("GET", "/models", { host: "gpu.team.example:443" })).toBe(200);
});

test("keys are stored hashed, have caches of their own, and can be limited and revoked", async () => {
  const { keys, send, status } = await guarded();
  const limited = await keys.create({ name: "limited", scope: "inference", requestsPerMinute: 2 });
  const other = await keys.create({ name: "other", scope: "inference" });
  expect(readFileSync(join(box.home, "keys.json"), "utf8")).not.toContain(limited.slice(6));
  expect(statSync(join(box.home, "keys.json")).mode & 0o077).toBe(0);

  const call = (secret) => send("GET", "/v1/models", { headers: bearer(secret) });
  expect((await (await call(limited)).json()).cacheScope).not.toBe(
    (await (await call(other)).json()).cacheScope,
  );
  expect((await call(limited)).status).toBe(200);
  const refused = await call(limited);
  expect(refused.status).toBe(429);
  expect(Number(refused.headers.get("retry-after"))).toBeWithin(1, 31);
  await keys.remove("other");
  expect(await status("GET", "/v1/models", { headers: bearer(other) })).toBe(401);
});
