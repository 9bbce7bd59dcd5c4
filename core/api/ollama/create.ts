import { readFile } from "node:fs/promises";
import { join } from "node:path";
import * as v from "valibot";
import { type FileRole, readGguf } from "../../../sdk/index.ts";
import { OLLAMA_FILES, OllamaMessages } from "../../../spec/ollama.ts";
import { parseAs } from "../../../spec/parse.ts";
import { roleOfPath } from "../../../spec/paths.ts";
import { canonicalTag } from "../../../spec/reference.ts";
import type { GgufRequest } from "../../backends/conversion/package.ts";
import { type PackageFile, packageModel } from "../../packaging/index.ts";
import { Channel } from "../../runtime/channel.ts";
import type { Services } from "../../services.ts";
import type { Store, StoredModel } from "../../store/types.ts";
import {
  AnyObject,
  invalid,
  maybe,
  nonEmpty,
  parseJsonObject,
  type Refusals,
  refuseSettings,
  samplingOf,
} from "../common/fields.ts";
import { withBody } from "../http/route.ts";
import { findBlob, parseDigest } from "./manage.ts";
import { type OllamaProgress, ProgressBody, reportProgress } from "./progress.ts";
import { modelOf, Options, REFUSED_OPTIONS } from "./settings.ts";
import { transferSteps } from "./transfer.ts";
import { tryOut } from "./try-out.ts";

const Blobs = v.record(v.string(), v.string());
const TextOnly = maybe(
  v.pipe(v.array(v.unknown()), v.empty("cannot be stored with a model; leave that turn out")),
);
const SampleMessage = v.pipe(
  v.object({ ...OllamaMessages.item.entries, images: TextOnly, tool_calls: TextOnly }),
  v.transform(({ role, content }) => ({ role, content })),
);
const Body = v.looseObject({
  ...ProgressBody.entries,
  from: maybe(v.string()),
  files: maybe(Blobs),
  adapters: maybe(Blobs),
  quantize: maybe(v.string()),
  /** The older name of `quantize`. */
  quantization: maybe(v.string()),
  template: maybe(v.string()),
  system: maybe(v.string()),
  license: maybe(v.union([v.string(), v.array(v.string())])),
  parameters: maybe(AnyObject),
  messages: maybe(v.array(SampleMessage)),
});
type Body = v.InferOutput<typeof Body>;

/** They ask for what Ollama's own engine, or its cloud, would do with the model. */
const REFUSED: Refusals = {
  draft_quantize: [""],
  draft_files: [{}],
  remote_host: [""],
  modelfile: [""],
};

export const createModel = withBody(Body, async (context, body) => {
  const { services, signal } = context;
  const { store } = services;
  const tag = canonicalTag(modelOf(body));
  refuseSettings(body, REFUSED);
  if (!body.from === (Object.keys(body.files ?? {}).length === 0)) {
    throw invalid("from", "give either `from` or `files`");
  }
  const options = parseAs(Options, body.parameters ?? {}, "parameters");
  refuseSettings(options, REFUSED_OPTIONS);
  const files = [...(await uploadedFiles(store, body.files)), ...textFiles(body)];
  const adapterFiles = nonEmpty(await uploadedFiles(store, body.adapters, "adapter"));
  const adapter = adapterFiles && { name: Object.keys(body.adapters ?? {}).join(", "), files: adapterFiles };
  const quantization = body.quantize || body.quantization || undefined;
  // With no pull and no long conversion, nothing is sent before the model is made, so a failure gets a real status.
  async function* steps(): AsyncGenerator<OllamaProgress> {
    if (body.from && !(await services.planner.find(body.from)))
      yield* transferSteps("pull", context, body.from);
    const from = body.from ? await services.planner.get(body.from) : undefined;
    files.push(...(await parametersFile(store, from, options)));
    // The name moves only once the model is known to run, since it may be a working model's.
    const startedAt = Date.now();
    const { id, tags, storedAt } =
      quantization || adapter
        ? yield* conversionSteps(services, {
            from,
            files,
            signal,
            quantization,
            adapter,
            sourceName: body.from || "the upload",
          })
        : await packageModel(store, { from, files, signal });
    try {
      await tryOut(context, id, { tag, template: body.template, sampling: samplingOf(options) });
    } catch (error) {
      if (tags.length === 0 && storedAt >= startedAt) await store.remove(id);
      throw error;
    }
    await store.tag(id, tag);
    yield { status: "writing manifest" };
  }
  return reportProgress(steps(), body, signal);
});

async function* conversionSteps(
  { store, backends }: Services,
  request: GgufRequest,
): AsyncGenerator<OllamaProgress, StoredModel> {
  const { packageGguf } = await import("../../backends/conversion/package.ts");
  const status = request.quantization ? `quantizing model to ${request.quantization}` : "converting model";
  const steps = new Channel<OllamaProgress>();
  const onProgress: GgufRequest["onProgress"] = ({ done, total }) => {
    if (done > 0) steps.push({ status, total: 100, completed: Math.floor((100 * done) / total) });
  };
  const model = packageGguf(store, backends, { ...request, onProgress });
  model.then(
    () => steps.close(),
    (error) => steps.close(error),
  );
  yield* steps;
  return model;
}

function uploadedFiles(
  store: Store,
  blobs: Record<string, string> = {},
  role?: FileRole,
): Promise<PackageFile[]> {
  const files = Object.entries(blobs).map(async ([path, digest]): Promise<PackageFile> => {
    const blob = await findBlob(store, parseDigest(digest));
    if (!blob)
      throw invalid("files", `the blob for ${path} is not in the store; POST it to /api/blobs/${digest}`);
    // Ollama tells a GGUF file, and a projector among them, by its content and not by its name.
    const header = await readGguf(store.blobPath(blob.digest)).catch(() => undefined);
    if (!header) return { ...blob, path, role };
    const named = path.endsWith(".gguf") ? path : `${path}.gguf`;
    const isProjector = header.metadata["general.architecture"] === "clip";
    return { ...blob, path: named, role: role ?? (isProjector ? "projector" : roleOfPath(named)) };
  });
  return Promise.all(files);
}

function textFiles({ template, system, license, messages }: Body): PackageFile[] {
  const texts = {
    [template?.includes("{%") ? "template.jinja" : OLLAMA_FILES.modelfileTemplate]: template,
    [OLLAMA_FILES.system]: system,
    [OLLAMA_FILES.messages]: nonEmpty(messages) && JSON.stringify(messages),
    LICENSE: [license ?? []].flat().join("\n"),
  };
  return Object.entries(texts).flatMap(([path, text]) => (text ? [{ path, text }] : []));
}

/** The given parameters over those of the model that it starts from. */
async function parametersFile(
  store: Store,
  from: StoredModel | undefined,
  options: v.InferOutput<typeof Options>,
): Promise<PackageFile[]> {
  if (Object.keys(options).length === 0) return [];
  const path = OLLAMA_FILES.params;
  const model = from && (await store.bundle(from)).model;
  const old = model?.files.some((file) => file.path === path)
    ? await readFile(join(model.directory, path), "utf8")
    : "";
  // A value such as -1 reads as "not set", and must still replace the old one.
  return [{ path, text: JSON.stringify({ ...parseJsonObject(old), ...options }) }];
}
