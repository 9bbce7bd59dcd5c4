import { readFile } from "node:fs/promises";
import { join } from "node:path";
import * as v from "valibot";
import { type FileRole, type GgufHeader, type Model, readGguf } from "../../../sdk/index.ts";
import type { ModelProfile } from "../../scheduler/types.ts";
import type { ModelDefaults } from "../../store/types.ts";
import { type CatalogEntry, findInCatalog } from "../common/catalog.ts";
import { maybe } from "../common/fields.ts";
import { withBody } from "../http/route.ts";
import { describe } from "./models.ts";
import { modelOf, Named } from "./settings.ts";

/** Licences run to tens of kilobytes. A layer that only claims to be one is not read into memory. */
const MAX_LICENSE_BYTES = 2 ** 20;

const Body = v.object({ ...Named.entries, verbose: maybe(v.boolean()) });

export const show = withBody(Body, async (context, body) => {
  const entry = await findInCatalog(context, modelOf(body));
  const { stored, profile } = entry;
  const bundle = await context.services.store.bundle(stored);
  const { model } = bundle;
  const defaults = profile?.defaults ?? bundle.defaults;
  const read = (role: FileRole): Promise<GgufHeader[]> => {
    const files = model.files.filter((file) => file.role === role && file.path.endsWith(".gguf"));
    const options = { vocabulary: body.verbose };
    return Promise.all(files.map((file) => readGguf(join(model.directory, file.path), options)));
  };
  const [shards, [projector]] = await Promise.all([read("weights"), read("projector")]);
  const tensors = shards.flatMap((shard) => shard.tensors);
  const parameters = parameterLines(defaults, profile);
  return Response.json({
    license: await licenseOf(model),
    modelfile: modelfile(stored.tags[0] ?? stored.id, defaults, parameters),
    parameters: parameters.join("\n"),
    template: templateOf(profile),
    system: defaults.system,
    messages: defaults.messages && sampleTurns(defaults),
    ...describe(entry),
    model_info: modelInfo(entry, shards[0], tensors),
    projector_info: projector?.metadata,
    tensors: tensors.map(({ name, type, shape }) => ({ name, type, shape })),
  });
});

function modelInfo(
  { stored, profile }: CatalogEntry,
  first: GgufHeader | undefined,
  tensors: GgufHeader["tensors"],
) {
  const architecture = first?.metadata["general.architecture"] ?? stored.summary.architecture ?? "unknown";
  const count = tensors.reduce((total, { shape }) => total + shape.reduce((a, b) => a * b, 1), 0);
  return {
    "general.architecture": architecture,
    "general.parameter_count": count || undefined,
    [`${architecture}.context_length`]: profile?.contextLength,
    [`${architecture}.embedding_length`]: profile?.embeddingLength,
    ...first?.metadata,
    "tokenizer.chat_template": undefined,
  };
}

function templateOf(profile: ModelProfile | undefined): string {
  const template = profile?.chatTemplate ?? "";
  // Some editors send `suffix` only to a model whose template mentions it.
  const notes = [
    profile?.templateWarning ?? profile?.formatWarning,
    profile?.capabilities.includes("infill") && "Fills in the middle: .Suffix",
  ];
  const [open, close] = template === "" || template.includes("{%") ? ["{#", "#}"] : ["{{/*", "*/}}"];
  return template + notes.map((note) => (note ? `${open} ${note} ${close}` : "")).join("");
}

function sampleTurns({ messages = [] }: ModelDefaults): { role: string; content: string }[] {
  return messages.map(({ role, content }) => ({
    role,
    content: content.map((part) => (part.type === "text" ? part.text : "")).join(""),
  }));
}

function parameterLines(defaults: ModelDefaults, profile: ModelProfile | undefined): string[] {
  const snakeCase = (name: string): string => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
  const entries = [
    ["num_ctx", profile?.contextSize ?? defaults.contextSize],
    ["num_predict", defaults.maxTokens],
    ...Object.entries(defaults.sampling ?? {}).map(([name, value]) => [snakeCase(name), value]),
    ...(defaults.stop ?? []).map((stop) => ["stop", stop]),
  ];
  return entries
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${String(name).padEnd(30)} ${JSON.stringify(value)}`);
}

function modelfile(name: string, defaults: ModelDefaults, parameters: readonly string[]): string {
  return [
    `FROM ${name}`,
    ...(defaults.system ? [`SYSTEM """${defaults.system}"""`] : []),
    ...parameters.map((line) => `PARAMETER ${line.replace(/ +/, " ")}`),
    ...sampleTurns(defaults).map(({ role, content }) => `MESSAGE ${role} """${content}"""`),
    "",
  ].join("\n");
}

async function licenseOf({ files, directory }: Model): Promise<string> {
  const texts = files
    .filter(({ role }) => role === "license")
    .map(({ path, size }) =>
      size > MAX_LICENSE_BYTES ? `${path} is too large to show.` : readFile(join(directory, path), "utf8"),
    );
  return (await Promise.all(texts)).join("\n");
}
