import * as v from "valibot";
import { BerthError } from "../../../spec/errors.ts";
import { baseName } from "../../../spec/paths.ts";
import { shortId } from "../../../spec/reference.ts";
import type { Signer } from "../../../spec/signer.ts";
import { homePaths } from "../../config/home.ts";
import { diskBytes } from "../../store/garbage.ts";
import { addSignatures, MAX_SIGNATURE_BYTES, readSignatures } from "../../store/signatures.ts";
import type { Store, StoredModel } from "../../store/types.ts";
import { modelFilter } from "../access/key-limits.ts";
import { dropRemoved } from "../common/removed.ts";
import { type Route, type RouteContext, withBody } from "../http/route.ts";
import { jsonLine } from "../http/stream.ts";
import { runnerRoute as route } from "./dialect.ts";

/** A model as Docker Model Runner's API has it. Only a damaged one has `problem`. */
export type ApiModel = Pick<StoredModel, "id" | "created" | "problem"> & {
  tags?: string[];
  config: StoredModel["summary"];
  extras?: StoredModel["extras"];
  signed_by?: Signer[];
  /** Sigstore bundles in base64, if they were asked for. */
  signatures?: string[];
};

/** The last two come only with `?detail=true`. */
export interface ApiDiskUsage {
  models_disk_usage: number;
  default_backend_disk_usage: number;
  reclaimable_disk_usage?: number;
  prompt_cache_disk_usage?: number;
}

const NewSignature = v.object({ signature: v.pipe(v.string(), v.maxLength(MAX_SIGNATURE_BYTES)) });
const Repackage = v.object({ target: v.string(), context_size: v.nullish(v.number()) });

function toApiModel({ id, tags, created, summary, extras, problem }: StoredModel): ApiModel {
  return { id, tags: tags.length > 0 ? tags : undefined, created, config: summary, extras, problem };
}

/** A bare `?force` counts as true. */
function isSet(url: URL, name: string): boolean {
  return /^(|1|t|true)$/i.test(url.searchParams.get(name) ?? "false");
}

function nameOf({ params }: RouteContext): string {
  return params.name ?? "";
}

async function getModel(context: RouteContext): Promise<Response> {
  const { store } = context.services;
  const name = nameOf(context);
  if (isSet(context.url, "remote")) return getRemoteModel(context);
  const model = (await store.find(name)) ?? (await findByLastSegment(store, name)) ?? (await store.get(name));
  const documents = await readSignatures(store.home, model.id);
  if (documents.length === 0) return Response.json(toApiModel(model));
  const { signersOf } = await import("../../distribution/signing/trust.ts");
  return Response.json({
    ...toApiModel(model),
    signed_by: await signersOf(context.services.config, model.id, documents),
    signatures: isSet(context.url, "signatures")
      ? documents.map((bytes) => bytes.toString("base64"))
      : undefined,
  } satisfies ApiModel);
}

const addSignature = withBody(NewSignature, async (context, { signature }) => {
  const { store } = context.services;
  const { id } = await store.get(nameOf(context));
  const bytes = Buffer.from(signature, "base64");
  const { parseSignature } = await import("../../distribution/signing/signature.ts");
  if (!parseSignature(bytes)?.subjects.includes(id)) {
    throw new BerthError("invalid_request", `That is not a Sigstore bundle with a signature for ${id}.`);
  }
  await addSignatures(store.home, id, [bytes]);
  return Response.json({ id }, { status: 201 });
});

async function getRemoteModel(context: RouteContext): Promise<Response> {
  const { caller, services, signal } = context;
  if (caller.scope !== "admin") {
    const reason = "it makes the daemon call a host of the caller's choice, with the daemon's credentials";
    throw new BerthError("forbidden", `Reading a registry needs an admin key: ${reason}.`);
  }
  const { remoteModel } = await import("../../distribution/index.ts");
  const model = await remoteModel(services.config, nameOf(context), { signal });
  return Response.json(toApiModel({ ...model, tags: [] }));
}

/** Docker's clients expect `tiny` to find `hf.co/acme/tiny`. A name with a slash is always exact. */
async function findByLastSegment(store: Store, name: string): Promise<StoredModel | undefined> {
  if (name.includes("/")) return undefined;
  const matches = (tag: string): boolean => baseName(tag) === name || baseName(tag).startsWith(`${name}:`);
  return (await store.list()).find(({ tags }) => tags.some(matches));
}

async function tagModel(context: RouteContext): Promise<Response> {
  const [repo, tag] = ["repo", "tag"].map((key) => context.url.searchParams.get(key));
  if (!repo || !tag)
    throw new BerthError("invalid_request", "Both the repo and the tag parameter are required.");
  const target = `${repo}:${tag}`;
  await context.services.store.tag(nameOf(context), target);
  return Response.json({ message: `Model tagged successfully with "${target}"`, target }, { status: 201 });
}

async function loadModel({ request, services }: RouteContext): Promise<Response> {
  if (!request.body) throw new BerthError("invalid_request", "Send the model's tar archive as the body.");
  const { loadArchive } = await import("../../packaging/archive.ts");
  await loadArchive(services.store, request.body, { keepNames: false });
  const line = {
    type: "success",
    message: "Model loaded successfully",
    total: 0,
    layer: { size: 0, current: 0 },
    mode: "pull",
  };
  return new Response(jsonLine(line), { headers: { "content-type": "application/json" } });
}

async function exportModel(context: RouteContext): Promise<Response> {
  const { store } = context.services;
  const model = await store.get(nameOf(context));
  const { exportArchive } = await import("../../packaging/archive.ts");
  const disposition = `attachment; filename="${shortId(model.id)}.tar"`;
  return new Response(await exportArchive(store, model, { signal: context.signal }), {
    headers: { "content-type": "application/x-tar", "content-disposition": disposition },
  });
}

const repackageModel = withBody(Repackage, async (context, { target, context_size }) => {
  const { store } = context.services;
  const source = nameOf(context);
  const { packageModel } = await import("../../packaging/index.ts");
  await packageModel(store, {
    from: await store.get(source),
    tag: target,
    contextSize: context_size ?? undefined,
  });
  return Response.json(
    { message: `Model repackaged successfully as "${target}"`, source, target },
    { status: 201 },
  );
});

async function diskUsage({ url, services }: RouteContext): Promise<Response> {
  const { backends, promptCache } = homePaths(services.config.home);
  const usage: ApiDiskUsage = {
    models_disk_usage: await services.store.usedBytes(),
    default_backend_disk_usage: await diskBytes([backends]),
  };
  if (isSet(url, "detail")) {
    usage.reclaimable_disk_usage = (await services.store.prune({ dryRun: true })).bytes;
    usage.prompt_cache_disk_usage = await diskBytes([promptCache]);
  }
  return Response.json(usage);
}

async function listModels(context: RouteContext): Promise<Response> {
  const models = await context.services.store.list({ brief: isSet(context.url, "brief") });
  return Response.json(models.filter(await modelFilter(context)).map(toApiModel));
}

async function removeModel(context: RouteContext): Promise<Response> {
  const { url, services } = context;
  const removals = await services.store.remove(nameOf(context), { force: isSet(url, "force") });
  await dropRemoved(services);
  return Response.json(removals);
}

async function pruneModels({ url, services }: RouteContext): Promise<Response> {
  const report = await services.store.prune({
    untagged: isSet(url, "untagged"),
    dryRun: isSet(url, "dry_run"),
  });
  await dropRemoved(services);
  return Response.json(report);
}

async function purgeModels({ services }: RouteContext): Promise<Response> {
  await services.store.purge();
  await dropRemoved(services);
  return new Response(null);
}

export const modelRoutes: Route[] = [
  route("GET", "/models", "inference", "List the stored models", listModels, {
    query: { brief: "Leave out the metadata of each model's files" },
  }),
  route("GET", "/models/*name/export", "admin", "Export a model as a tar archive", exportModel),
  route("GET", "/models/*name", "inference", "Describe a model", getModel, {
    query: {
      remote: "Ask its registry, not the store. Needs the admin scope",
      signatures: "Add its signatures",
    },
  }),
  route("POST", "/models/load", "admin", "Store the model in a tar archive", loadModel, {
    upload: "application/x-tar",
  }),
  route("POST", "/models/prune", "admin", "Delete what no model uses", pruneModels, {
    query: { untagged: "Also the models with no name", dry_run: "Only say what would go" },
  }),
  route("POST", "/models/*name/tag", "admin", "Give a model another name", tagModel, {
    query: { repo: "The new name, without its tag", tag: "The new tag" },
  }),
  route("POST", "/models/*name/repackage", "admin", "Copy a model with another context size", repackageModel),
  route("POST", "/models/*name/signatures", "admin", "Keep a signature with a model", addSignature),
  route("DELETE", "/models/purge", "admin", "Remove every model", purgeModels),
  route("DELETE", "/models/*name", "admin", "Remove a model", removeModel, {
    query: { force: "Remove it by ID although it has several names" },
  }),
  route("GET", "/engines/df", "admin", "Say how much disk is in use", diskUsage, {
    query: { detail: "Add the prompt cache, and what a prune would free" },
  }),
];
