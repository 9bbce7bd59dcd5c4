import { afterAll, expect, test } from "bun:test";
import { Validator } from "@seriousme/openapi-schema-validator";
import Ajv from "ajv/dist/2020.js";
import { createApp } from "../../../core/api/app.ts";
import { loadConfig } from "../../../core/config/load.ts";
import { daemonRoutes } from "../../../core/daemon/routes.ts";
import { createServices } from "../../../core/services.ts";
import { SAMPLE_BODIES } from "../../support/api-samples.ts";
import { Sandbox } from "../../support/berth.ts";

const box = new Sandbox();
afterAll(() => box.dispose());

const services = await createServices(await loadConfig(box.env), []);
const routes = daemonRoutes(services, { instance: "test", requestShutdown() {} });
const app = createApp(routes, services);
const send = (path, init) =>
  app(new Request(`http://localhost${path}`, init), { kind: "local" }, new AbortController().signal);
const document = await (await send("/openapi.json")).json();

test("the document is valid OpenAPI 3.1, and its references resolve", async () => {
  const validator = new Validator();
  expect(await validator.validate(structuredClone(document))).toEqual({ valid: true });
  expect(validator.version).toBe("3.1");
  validator.resolveRefs();
  const ids = Object.values(document.paths)
    .flatMap(Object.values)
    .map(({ operationId }) => operationId);
  expect(new Set(ids).size).toBe(ids.length);
});

test("it has every path of every route, each with a summary, and no other", () => {
  const described = Object.entries(document.paths).flatMap(([path, item]) =>
    Object.entries(item).flatMap(([method, { summary }]) =>
      summary ? `${method.toUpperCase()} ${path}` : [],
    ),
  );
  const served = routes.flatMap(({ method, paths }) =>
    paths.map((path) => `${method} ${path.replace(/[:*](\w+)/g, "{$1}")}`),
  );
  expect(described.sort()).toEqual(served.sort());
});

test("a route refuses a body that is not JSON exactly when the document gives it a JSON body", async () => {
  const nodeKey = await services.keys.create({ name: "node", scope: "node" });
  const adminKey = await services.keys.create({ name: "admin", scope: "admin" });
  const path = ({ paths }) => paths[0].replace(/[:*]\w+/g, "x");
  for (const route of routes.filter(({ method }) => method !== "GET" && method !== "HEAD")) {
    const { requestBody } =
      document.paths[route.paths[0].replace(/[:*](\w+)/g, "{$1}")][route.method.toLowerCase()];
    const headers = { "x-api-key": route.scope === "node" ? nodeKey : adminKey };
    const answer = await (await send(path(route), { method: route.method, headers, body: "{" })).text();
    expect([route.summary, answer.includes("not valid JSON")]).toEqual([
      route.summary,
      requestBody?.content["application/json"] !== undefined,
    ]);
  }
});

const schemas = new Ajv({ strict: false }).addSchema({ components: document.components }, "api");

test.each(Object.entries(SAMPLE_BODIES))(
  "the schema of %s takes a full request, and not a wrong type",
  (path, body) => {
    const { $ref } = document.paths[path].post.requestBody.content["application/json"].schema;
    const check = schemas.getSchema(`api${$ref}`);
    expect(check({ ...body, model: "m" }) || check.errors).toBe(true);
    expect(check({ ...body, model: 1 })).toBe(false);
  },
);
