import { PIPELINE_INDEX } from "../../../spec/dduf.ts";
import { BerthError } from "../../../spec/errors.ts";
import { tagOfPath } from "../../../spec/hub-address.ts";
import { quantizationOf } from "../../../spec/quantization.ts";
import {
  isHelper,
  isMtpHead,
  isProjector,
  likeliestWeights,
  mentionsDraft,
  preferredVariant,
  SHARD,
  type Variant,
  variantsOf,
} from "../../../spec/weights.ts";
import { oneVariantEach, pipelineTags } from "./pipeline.ts";

export interface Selection {
  format: "gguf" | "safetensors" | "diffusers" | "dduf" | "whisper-bin";
  /** The weights first, with shards in order, and then the files that go with them. */
  paths: string[];
  quantization?: string;
}

/** What a repository has to choose from. */
interface Offer {
  paths: string[];
  /** Its GGUF models, or else its DDUF archives and whisper.cpp files. */
  variants: Variant[];
  drafts: Variant[];
  /** Every variant of its safetensors, with the files that go with them. */
  safetensors: string[];
  isPipeline: boolean;
}

/** Folders that hold the same weights again, for other programs. */
const OTHER_RUNTIMES = /^(?:original|onnx|openvino|coreml|metal|checkpoint-\d+)\//i;
/** What engines read beside safetensors. Code and pickles are not among them. */
const COMPANION = /\.(?:json|txt|md|vocab|jinja|model|tiktoken)$/i;
const LICENSE = /^(?:licen[cs]e|copying|notice)[^/]*$/i;
/** As whisper.cpp names its models. Old language models are `ggml-model-….bin`, and nothing here runs them. */
const WHISPER_BIN = /(?:^|\/)ggml-[^/]*(?:tiny|base|small|medium|large|whisper)[^/]*\.bin$/i;
const SAFETENSORS = /\.safetensors$/i;

/**
 * Picks the files that a tag means in a repository. A tag that means none, or several, lists the real ones.
 * `components` are the folders that a diffusers pipeline names.
 */
export function selectFiles(
  repository: string,
  listed: readonly string[],
  tag: string,
  components?: readonly string[],
): Selection {
  const offer = offerOf(listed, components);
  const { variants, drafts, safetensors, isPipeline } = offer;
  const wanted = ["latest", "main"].includes(tag) ? undefined : tag.toLowerCase();
  const precisions = isPipeline ? pipelineTags(safetensors) : [];
  // A GGUF file beside a pipeline is one of its parts, which no GGUF engine runs.
  const byDefault = isPipeline || variants.length === 0;
  if (safetensors.length > 0 && (wanted ? ["safetensors", ...precisions].includes(wanted) : byDefault)) {
    const precision = precisions.find((each) => each === wanted) ?? precisions[0];
    return {
      format: isPipeline ? "diffusers" : "safetensors",
      paths: weightsFirst(oneVariantEach(safetensors, precision)),
      quantization: precision?.toUpperCase(),
    };
  }

  const candidates = wanted && mentionsDraft(wanted) ? [...variants, ...drafts] : variants;
  if (candidates.length + safetensors.length === 0) throw noModel(repository, offer);
  const matches = wanted ? matching(candidates, wanted) : [preferredVariant(variants) ?? []].flat();
  const [chosen] = matches;
  if (!chosen || matches.length > 1) {
    const tags = chosen ? matches.map((variant) => tagOf(variant, candidates)) : tagsIn(offer);
    const problem = chosen ? `has several files that match "${tag}"` : `has no tag "${tag}"`;
    throw new BerthError("model_not_found", `${repository} ${problem}. Choose one of: ${tags.join(", ")}.`);
  }
  assertWhole(repository, chosen);
  return withCompanions(chosen, offer.paths);
}

/** One tag for each model that a repository offers. */
export function tagsOf(listed: readonly string[], components?: readonly string[]): string[] {
  return tagsIn(offerOf(listed, components));
}

function offerOf(listed: readonly string[], components: readonly string[] | undefined): Offer {
  const paths = listed.filter((path) => !/(?:^|\/)\./.test(path)).sort();
  const ggufs = paths.filter((path) => /\.gguf$/i.test(path) && !isProjector(path));
  const models = likeliestWeights(ggufs.filter((path) => !isHelper(path)));
  const parts = paths.includes(PIPELINE_INDEX) ? pipelineOf(paths, components) : [];
  const isPipeline = parts.some((path) => SAFETENSORS.test(path));
  return {
    paths,
    variants: variantsOf(
      models.length > 0 ? models : paths.filter((path) => /\.dduf$/i.test(path) || WHISPER_BIN.test(path)),
    ),
    drafts: variantsOf(ggufs.filter((path) => !models.includes(path) && mentionsDraft(path))),
    safetensors: safetensorsOf(isPipeline ? parts : paths),
    isPipeline,
  };
}

function tagsIn({ variants, safetensors, isPipeline }: Offer): string[] {
  const precisions = isPipeline ? pipelineTags(safetensors) : [];
  const plain = safetensors.length === 0 ? [] : [variants.length > 0 ? "safetensors" : "latest"];
  const quantizations = variants.map((variant) => tagOf(variant, variants));
  return [...new Set([...quantizations, ...(precisions.length > 0 ? precisions : plain)])];
}

function noModel(repository: string, { paths, drafts }: Offer): BerthError {
  const helpers = paths.filter(isHelper);
  const draft = drafts[0]
    ? ` To pull a draft head, give its name as the tag: ${tagOfPath(drafts[0].stem)}.`
    : "";
  const problem =
    helpers.length > 0
      ? `has no model, only files that go with one, such as ${helpers[0]}.${draft}`
      : "has no GGUF, safetensors or DDUF weights. Look for a conversion of it to one of those.";
  return new BerthError("invalid_model", `${repository} ${problem}`);
}

/** Tries the readings of a tag from the strictest to the loosest. */
function matching(variants: readonly Variant[], wanted: string): Variant[] {
  const words = (text: string): string => `-${tagOfPath(text).toLowerCase().replaceAll(".", "-")}-`;
  const readings: ((variant: Variant) => boolean)[] = [
    (variant) => variant.quantization === wanted.toUpperCase(),
    (variant) => [variant.stem, ...variant.paths].some((name) => words(name) === words(wanted)),
    (variant) => [variant.stem, ...variant.paths].some((name) => words(name).endsWith(words(wanted))),
    (variant) => words(variant.stem).includes(words(wanted)),
  ];
  const found =
    readings.map((reading) => variants.filter(reading)).find((matches) => matches.length > 0) ?? [];
  // Some repositories offer one file both whole and in parts.
  return [...Map.groupBy(found, ({ stem }) => stem).values()].flatMap((copies) => copies.slice(-1));
}

/** A tag that picks this variant and no other. */
function tagOf(variant: Variant, variants: readonly Variant[]): string {
  const { quantization, stem } = variant;
  const shared = variants.some((other) => other.quantization === quantization && other.stem !== stem);
  return quantization && !shared ? quantization : tagOfPath(stem);
}

function assertWhole(repository: string, { stem, paths }: Variant): void {
  const count = Number(SHARD.exec(paths[0] ?? "")?.[2] ?? 1);
  if (count === paths.length) return;
  const message = `${repository} has only ${paths.length} of the ${count} parts of ${stem}.`;
  throw new BerthError(
    "invalid_model",
    `${message} Its upload may not be finished: try later, or another tag.`,
  );
}

function withCompanions({ paths: weights, quantization }: Variant, paths: readonly string[]): Selection {
  const licenses = paths.filter((path) => LICENSE.test(path));
  if (/\.dduf$/i.test(weights[0] ?? "")) return { format: "dduf", paths: [...weights, ...licenses] };
  if (WHISPER_BIN.test(weights[0] ?? ""))
    return { format: "whisper-bin", paths: [...weights, ...licenses], quantization };
  const template = paths.filter((path) => path === "chat_template.jinja");
  return {
    format: "gguf",
    paths: [...weights, ...projectorOf(paths), ...headFor(weights, paths), ...template, ...licenses],
    quantization,
  };
}

function projectorOf(paths: readonly string[]): string[] {
  const projectors = paths.filter(isProjector);
  const half = projectors.filter((path) => ["F16", "FP16"].includes(quantizationOf(path) ?? ""));
  return [...half, ...projectors].slice(0, 1);
}

/** Of several, the one in 8 bits: fewer would guess worse, and more would take longer for no better guesses. */
function headFor(weights: readonly string[], paths: readonly string[]): string[] {
  const heads = weights.some(isHelper) ? [] : variantsOf(paths.filter(isMtpHead));
  const whole = heads.filter((head) => head.paths.length === 1);
  return (whole.find(({ quantization }) => quantization === "Q8_0") ?? preferredVariant(whole))?.paths ?? [];
}

/** Leaves out the single-file checkpoints at the top, and the folders that the pipeline does not load. */
function pipelineOf(paths: readonly string[], components: readonly string[] | undefined): string[] {
  return paths.filter((path) => {
    const [folder = "", ...rest] = path.split("/");
    return rest.length === 0 ? !SAFETENSORS.test(path) : (components?.includes(folder) ?? true);
  });
}

/** A checkpoint's weights and what engines read beside them, among the files of a repository or a folder. */
export function safetensorsOf(paths: readonly string[]): string[] {
  const own = paths.filter((path) => !OTHER_RUNTIMES.test(path));
  // Mistral's repositories hold the weights a second time, in its own layout.
  const hasUsual = own.some((path) => /^model[^/]*\.safetensors$/.test(path));
  const kept = own.filter((path) => !(hasUsual && path.startsWith("consolidated")));
  if (!kept.some((path) => SAFETENSORS.test(path))) return [];
  return kept.filter((path) => [SAFETENSORS, COMPANION, LICENSE].some((kind) => kind.test(path)));
}

function weightsFirst(paths: readonly string[]): string[] {
  return paths.toSorted().sort((a, b) => Number(SAFETENSORS.test(b)) - Number(SAFETENSORS.test(a)));
}
