import { basename } from "node:path";
import { WRITABLE_FLAVOURS } from "../../../spec/artifact.ts";
import { BerthError } from "../../../spec/errors.ts";
import { roleOfPath } from "../../../spec/paths.ts";
import { canonicalTag, displayName, shortId } from "../../../spec/reference.ts";
import { isSingular, type PlacedFile } from "../../packaging/files.ts";
import { packageModel } from "../../packaging/index.ts";
import {
  folderFiles,
  ggufFiles,
  type LocalFile,
  localFile,
  templateFile,
  weightsFile,
} from "../../packaging/local-files.ts";
import { type CommandContext, defineCommand, type FlagSpecs } from "../command.ts";
import { notice, print } from "../output.ts";
import { pushModel } from "../transfer/transfer.ts";
import { metered } from "./meter.ts";
import { openWorkbench } from "./workbench.ts";

const FLAGS = {
  gguf: { type: "string", valueHint: "FILE", description: "Source: a GGUF file, or any one of its shards" },
  "safetensors-dir": {
    type: "string",
    valueHint: "DIR",
    description: "Source: a safetensors, MLX or diffusers folder",
  },
  dduf: { type: "string", valueHint: "FILE", description: "Source: a diffusers archive" },
  dir: { type: "string", valueHint: "DIR", description: "Source: a folder of any format" },
  from: { type: "string", valueHint: "MODEL", description: "Source: a model in the store" },
  "model-format": {
    type: "string",
    valueHint: "NAME",
    description: "The format of --dir, if no plugin detects it",
  },
  quantize: {
    type: "string",
    short: "q",
    valueHint: "TYPE",
    description: "Make it GGUF of this type, such as Q4_K_M or Q8_0",
  },
  adapter: { type: "string", valueHint: "PATH", description: "Add a LoRA: a GGUF file or a PEFT folder" },
  license: { type: "list", short: "l", valueHint: "FILE", description: "Add a licence" },
  mmproj: { type: "string", valueHint: "FILE", description: "Add an image projector" },
  "chat-template": { type: "string", valueHint: "FILE", description: "Use this Jinja chat template" },
  "context-size": { type: "integer", valueHint: "N", description: "The context size to record, in tokens" },
  format: {
    type: "string",
    choices: WRITABLE_FLAVOURS,
    description: "The kind of artifact; docker by default",
  },
  push: { type: "boolean", description: "Push the model to its registry as well" },
} as const satisfies FlagSpecs;

type Flags = CommandContext<typeof FLAGS>["flags"];

const SOURCES = ["gguf", "safetensors-dir", "dduf", "dir", "from"] as const;

export default defineCommand({
  usage: "MODEL",
  details: "Give exactly one source. With SOURCE_DATE_EPOCH set, the same files give the same model ID.",
  examples: [
    "berth package --gguf ./model.gguf --license ./LICENSE team/chat:v1",
    "berth package --safetensors-dir ./weights --format cncf --push localhost:5000/team/chat",
    "berth package --safetensors-dir ./fine-tune --quantize Q4_K_M team/chat:q4",
    "berth package --from team/chat:v1 --adapter ./lora team/chat:tuned",
    "berth package --from team/chat:v1 --context-size 8192 team/chat:8k",
  ],
  flags: FLAGS,
  async run({ flags, args: [name = ""], config, builtins, connect, interrupt }) {
    const tag = canonicalTag(name);
    checkSource(flags);
    const source = await sourceFiles(flags);
    if (flags.dir !== undefined && source.format === undefined) {
      const { pluginFormatOf } = await import("../../backends/authoring/detect.ts");
      source.format = await pluginFormatOf(config, builtins, flags.dir, source.files);
    }
    const extras = await extraFiles(flags);
    const kept = source.files.filter(
      ({ role }) => !(isSingular(role) && extras.some((extra) => extra.role === role)),
    );

    const client = await connect();
    const signal = interrupt();
    await using workbench = await openWorkbench(client, config.home);
    const request = {
      files: [...kept, ...extras],
      from: flags.from === undefined ? undefined : await workbench.fetch(flags.from),
      tag,
      format: source.format,
      flavour: flags.format,
      contextSize: flags["context-size"],
      signal,
    };
    const { store } = workbench;
    const sourceName = SOURCES.map((source) => flags[source]).join("");
    const model =
      flags.quantize === undefined && flags.adapter === undefined
        ? await metered("Packaging", kept, (onBytes) => packageModel(store, { ...request, onBytes }))
        : await (await import("./package-gguf.ts")).packageAsGguf(
            { config, builtins, store },
            { ...request, sourceName, quantization: flags.quantize },
            flags.adapter,
          );
    await workbench.deliver(model);
    print(`Packaged ${displayName(tag)} (${shortId(model.id)})`);
    if (flags.push) print(await pushModel(client, tag, { signal }));
  },
});

function checkSource(flags: Flags): void {
  if (SOURCES.filter((source) => flags[source] !== undefined).length !== 1) {
    throw new BerthError(
      "invalid_request",
      `Give exactly one of ${SOURCES.map((source) => `--${source}`).join(", ")}.`,
    );
  }
  const format = flags["model-format"];
  if (format !== undefined && flags.dir === undefined) {
    throw new BerthError("invalid_request", "--model-format goes only with --dir.");
  }
  if (format !== undefined && !/^[a-z0-9][a-z0-9._-]{0,63}$/.test(format)) {
    throw new BerthError(
      "invalid_request",
      `"${format}" is not a format name. Use lower-case letters, digits, . _ and -.`,
    );
  }
}

async function sourceFiles(flags: Flags): Promise<{ files: LocalFile[]; format?: string }> {
  if (flags.gguf !== undefined) return { files: await ggufFiles(flags.gguf), format: "gguf" };
  if (flags.dduf !== undefined) return { files: [await weightsFile(flags.dduf, ".dduf")], format: "dduf" };
  const folder = flags["safetensors-dir"] ?? flags.dir;
  if (folder === undefined) return { files: [] };
  const { files, skipped } = await folderFiles(folder);
  for (const path of skipped) notice(`Skipped ${path}: it is not a file, or a link to one in the folder.`);
  if (flags.dir !== undefined) return { files, format: flags["model-format"] };
  if (!files.some(({ path }) => /\.safetensors$/i.test(path))) {
    throw new BerthError(
      "invalid_request",
      `${folder} holds no .safetensors file. For other formats use --gguf or --dir.`,
    );
  }
  return { files, format: "safetensors" };
}

/** Each is named so that its role shows, since in ModelPack the name is all there is to go by. */
function extraFiles({ license, mmproj, "chat-template": template }: Flags): Promise<PlacedFile[]> {
  const licenseName = (name: string): string => (roleOfPath(name) === "license" ? name : `LICENSE-${name}`);
  return Promise.all([
    ...license.map((path) => localFile(path, "license", licenseName(basename(path)))),
    ...(mmproj === undefined ? [] : [localFile(mmproj, "projector", "mmproj.gguf")]),
    ...(template === undefined ? [] : [templateFile(template)]),
  ]);
}
