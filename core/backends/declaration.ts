import * as v from "valibot";
import { type Backend, CONTRACT_VERSION, type Platform } from "../../sdk/backend.ts";
import { BerthError } from "../../spec/errors.ts";
import { parseAs } from "../../spec/parse.ts";
import type { BackendDeclaration } from "./types.ts";

export const PLATFORMS: readonly Platform[] = ["darwin-arm64", "darwin-x64", "linux-arm64", "linux-x64"];

const optionSchema = v.object({
  type: v.picklist(["string", "integer", "number", "boolean"]),
  description: v.string(),
  choices: v.optional(v.array(v.string())),
  pattern: v.optional(v.string()),
  flags: v.optional(v.array(v.pipe(v.string(), v.startsWith("-")))),
});

const optionName = v.object({ option: v.string() });
const paths = v.array(
  v.union([v.pipe(v.string(), v.regex(/^(\/|~\/|~$)/, "a path must start with / or ~/")), optionName]),
);

/** Strict, since a need that is misspelt would otherwise be refused in silence. */
export const needsSchema = v.partial(
  v.strictObject({
    read: paths,
    write: paths,
    programs: v.array(v.union([v.string(), optionName])),
    network: v.union([v.boolean(), optionName]),
    server: v.picklist(["none", "socket", "port"]),
    promptCache: v.boolean(),
    unpacks: v.boolean(),
  }),
);

const conversionSchema = v.object({
  to: v.string(),
  revision: v.pipe(v.number(), v.integer()),
  headersOnly: v.optional(v.boolean()),
});

const formatSchema = v.object({
  name: v.string(),
  priority: v.optional(v.number()),
  converts: v.optional(conversionSchema),
  architectures: v.optional(v.object({ release: v.string(), names: v.array(v.string()) })),
});

const backendSchema = v.object({
  apiVersion: v.literal(CONTRACT_VERSION),
  name: v.pipe(
    v.string(),
    v.regex(/^[a-z0-9][a-z0-9.-]{0,63}$/, "use lower-case letters, digits, dots and hyphens"),
  ),
  description: v.string(),
  formats: v.pipe(v.array(formatSchema), v.nonEmpty()),
  platforms: v.optional(v.array(v.string())),
  options: v.optional(v.record(v.string(), optionSchema)),
  needs: v.optional(needsSchema),
  load: v.function(),
});

/** The backend that a plugin's module exports by default, if it keeps to the contract. */
export function checkBackend(module: unknown): Backend {
  const backend = (module as { default?: { apiVersion?: unknown } } | undefined)?.default;
  if (typeof backend !== "object" || backend === null) {
    throw new BerthError("engine_failed", "it has no default export. Export the result of defineBackend().");
  }
  if (Number(backend.apiVersion) > CONTRACT_VERSION) {
    throw new BerthError(
      "engine_failed",
      `it needs plugin contract version ${backend.apiVersion}, and this Berth has ${CONTRACT_VERSION}. Upgrade Berth.`,
    );
  }
  parseAs(backendSchema, backend, "backend", "engine_failed");
  return backend as Backend;
}

export function declarationOf(backend: Backend): BackendDeclaration {
  return {
    name: backend.name,
    description: backend.description,
    formats: backend.formats.map(
      ({ name, priority = 0, projector = false, detect, architectures, converts }) => ({
        name,
        priority,
        projector,
        architectures,
        detects: detect !== undefined,
        converts,
      }),
    ),
    platforms: backend.platforms && [...backend.platforms],
    options: backend.options ?? {},
    draftModels: backend.draftModels ?? false,
    installable: backend.install !== undefined && !backend.needs?.unpacks,
    installSize: backend.installSize,
    probes: backend.probe !== undefined,
    needs: backend.needs,
  };
}
