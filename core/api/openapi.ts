import { type ConversionConfig, type JsonSchema, toJsonSchemaDefs } from "@valibot/to-json-schema";
import type * as v from "valibot";
import { VERSION } from "../version.ts";
import { AnyObject } from "./common/fields.ts";
import { FormFile } from "./http/form.ts";
import type { Dialect, Route } from "./http/route.ts";
import { ERROR_CODE_HEADER } from "./http/status.ts";

const TAGS: Readonly<Record<Dialect["name"], string>> = {
  openai: "OpenAI",
  anthropic: "Anthropic",
  ollama: "Ollama",
  runner: "Management",
};

const CUSTOM_SCHEMAS = new Map<unknown, JsonSchema>([
  [AnyObject, { type: "object" }],
  [FormFile, { type: "string", contentMediaType: "application/octet-stream" }],
]);

const CONVERSION: ConversionConfig = {
  target: "draft-2020-12",
  typeMode: "input",
  // A check that is written as code has no JSON Schema, so a schema may allow more than its route does.
  errorMode: "ignore",
  overrideSchema: ({ valibotSchema }) => CUSTOM_SCHEMAS.get(valibotSchema),
  overrideRef: ({ referenceId }) => `#/components/schemas/${referenceId}`,
};

const FAILURE = {
  description: "A failure, in the words of the route's own API.",
  headers: { [ERROR_CODE_HEADER]: { description: "Berth's code for it.", schema: { type: "string" } } },
};

/** Describes routes from their declarations, and each body from the schema that checks it. */
export async function openApiDocument(routes: readonly Route[]): Promise<object> {
  const bodies: Record<string, v.GenericSchema> = {};
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes) {
    const { body } = (await route.load?.()) ?? route.handle;
    const name = operationId(route, route.paths[0] ?? "");
    if (body) bodies[name] = body;
    const content = body
      ? { [route.upload ?? "application/json"]: { schema: { $ref: `#/components/schemas/${name}` } } }
      : route.upload === undefined
        ? undefined
        : { [route.upload]: {} };
    for (const path of route.paths) {
      const template = path.replace(/[:*](\w+)/g, "{$1}");
      paths[template] = { ...paths[template], [route.method.toLowerCase()]: operation(route, path, content) };
    }
  }
  return {
    openapi: "3.1.0",
    info: { title: "Berth", version: VERSION },
    tags: Object.values(TAGS).map((name) => ({ name })),
    paths,
    components: {
      schemas: toJsonSchemaDefs(bodies, CONVERSION),
      responses: { Failure: FAILURE },
      securitySchemes: {
        bearer: { type: "http", scheme: "bearer" },
        apiKey: { type: "apiKey", in: "header", name: "x-api-key" },
      },
    },
  };
}

function operation(route: Route, path: string, content: object | undefined): object {
  const schema = { type: "string" };
  const inPath = [...path.matchAll(/([:*])(\w+)/g)].map(([, mark, name]) => ({
    ...{ name, in: "path", required: true, schema },
    ...(mark === "*" && { description: "May hold slashes." }),
  }));
  const inQuery = Object.entries(route.query ?? {}).map(([name, description]) => ({
    ...{ name, in: "query", description, schema },
  }));
  return {
    operationId: operationId(route, path),
    summary: route.summary,
    tags: [TAGS[route.dialect.name]],
    parameters: [...inPath, ...inQuery],
    ...(content && { requestBody: { content } }),
    responses: { "2XX": { description: "Success." }, default: { $ref: "#/components/responses/Failure" } },
    // The empty choice is a caller on this machine while no key exists.
    security: route.scope === "public" ? [] : [{ bearer: [route.scope] }, { apiKey: [route.scope] }, {}],
  };
}

function operationId({ method }: Route, path: string): string {
  return [method.toLowerCase(), ...(path.match(/[a-z0-9]+/gi) ?? [])].join("_");
}
