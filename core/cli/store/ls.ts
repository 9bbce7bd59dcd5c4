import * as v from "valibot";
import { BerthError, messageOf } from "../../../spec/errors.ts";
import { parseAs } from "../../../spec/parse.ts";
import { canonicalName, displayName, parseId, parseReference, shortId } from "../../../spec/reference.ts";
import type { ApiModel } from "../../api/runner/model-routes.ts";
import { defineCommand } from "../command.ts";
import { notice, print, printJson, printTable, roughDuration } from "../output.ts";

const COLUMNS = [
  "MODEL NAME",
  "PARAMETERS",
  "QUANTIZATION",
  "ARCHITECTURE",
  "MODEL ID",
  "CREATED",
  "CONTEXT",
  "SIZE",
];
/** What a narrow terminal does without, first to last. */
const SPARE_COLUMNS = ["CONTEXT", "ARCHITECTURE", "CREATED", "MODEL ID", "QUANTIZATION", "PARAMETERS"];

export default defineCommand({
  usage: "[MODEL]",
  details: "A name without a tag lists every tag of that model.",
  examples: ["berth ls", "berth ls smollm2 --json"],
  flags: {
    json: { type: "boolean", description: "Print JSON" },
    openai: { type: "boolean", description: "Print the OpenAI model list" },
    quiet: { type: "boolean", short: "q", description: "Print only the IDs" },
    openaiurl: {
      type: "string",
      valueHint: "URL",
      description: "List the models of another OpenAI-style server",
    },
  },
  async run({ flags, args: [filter], connect }) {
    if (flags.quiet && (flags.json || flags.openai)) {
      throw new BerthError("invalid_request", "--quiet cannot be used with --json or --openai.");
    }
    if (flags.openaiurl !== undefined) return listElsewhere(flags.openaiurl, filter, flags);
    const client = await connect();
    if (flags.openai && filter === undefined)
      return printJson(await client.json("GET", "/engines/v1/models"));

    const all = await client.json<ApiModel[]>("GET", flags.json ? "/models" : "/models?brief=true");
    const models = filter === undefined ? all : matching(all, filter);
    if (flags.openai) {
      const list = await client.json<{ data: { id: string }[] }>("GET", "/engines/v1/models");
      const data = list.data.filter(({ id }) =>
        matching(all, id).some((one) => models.some((model) => model.id === one.id)),
      );
      return printJson({ ...list, data });
    }
    if (flags.json) return printJson(models);
    if (flags.quiet) for (const { id } of models) print(shortId(id));
    else printTable(COLUMNS, rowsOf(models), SPARE_COLUMNS);
    for (const { id, tags, problem } of models) {
      if (problem)
        notice(`${displayName(tags?.[0] ?? id)} is damaged; pull it again or remove it. ${problem}`);
    }
  },
});

/** The models that `filter` means, each with only the names that it means. */
function matching(models: readonly ApiModel[], filter: string): ApiModel[] {
  const hex = parseId(filter) ?? parseReference(filter).digest?.slice("sha256:".length);
  if (hex !== undefined) {
    const digest = `sha256:${hex}`;
    return models.filter(
      ({ id, tags }) => id.startsWith(digest) || tags?.some((tag) => tag.endsWith(digest)),
    );
  }
  const hasTag = /:[^/]*$/.test(filter);
  const wanted = canonicalName(filter);
  const repositoryOf = (name: string): string => name.replace(/(:[^:/@]+)?(@.*)?$/, "");
  const matches = (tag: string): boolean =>
    hasTag ? tag === wanted : repositoryOf(tag) === repositoryOf(wanted);
  return models
    .map((model) => ({ ...model, tags: model.tags?.filter(matches) }))
    .filter(({ tags }) => tags?.length);
}

function rowsOf(models: readonly ApiModel[]): string[][] {
  const rows = models.flatMap(({ id, tags, created, config, extras = [], problem }) => {
    const cells = [
      config.parameters ?? "",
      config.quantization ?? "",
      [config.architecture ?? "", ...extras.map(({ role }) => role)].join("+"),
      shortId(id),
      age(created),
      String(config.context_size ?? ""),
      problem ? "damaged" : (config.size ?? ""),
    ];
    return [...new Set(tags?.map(displayName) ?? ["<none>"])].map((name) => ({
      key: sortKey(name),
      row: [name, ...cells],
    }));
  });
  return rows.sort((a, b) => (a.key < b.key ? -1 : Number(a.key > b.key))).map(({ row }) => row);
}

/** By name, then by tag, with the default tag first. */
function sortKey(name: string): string {
  return name.toLowerCase().replace(/:(?=[^/]*$)/, "\0");
}

function age(created: number): string {
  return created > 0 ? `${roughDuration(Date.now() - created * 1000)} ago` : "";
}

const OpenAiList = v.looseObject({
  data: v.array(v.looseObject({ id: v.string(), created: v.nullish(v.number(), 0) })),
});

async function listElsewhere(
  base: string,
  filter: string | undefined,
  flags: { json?: boolean; openai?: boolean; quiet?: boolean },
): Promise<void> {
  const url = `${base.replace(/\/+$/, "")}/models`;
  const body = await fetch(url)
    .then((response) =>
      response.ok ? response.json() : Promise.reject(new Error(`HTTP ${response.status}`)),
    )
    .catch((error) => {
      throw new BerthError("transfer_failed", `Cannot list the models at ${url}: ${messageOf(error)}`);
    });
  const list = parseAs(OpenAiList, body, `model list from ${url}`, "transfer_failed");
  const data = list.data.filter(({ id }) => id.includes(filter ?? ""));
  if (flags.json || flags.openai) printJson({ ...list, data });
  else if (flags.quiet) for (const { id } of data) print(id);
  else
    printTable(
      ["MODEL NAME", "CREATED"],
      data.map(({ id, created }) => [id, age(created)]),
    );
}
