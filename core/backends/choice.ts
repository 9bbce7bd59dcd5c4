import type { Platform } from "../../sdk/index.ts";
import { BerthError } from "../../spec/errors.ts";
import { unknownArchitecture } from "../../spec/gguf/obstacles.ts";
import { didYouMean } from "../../spec/suggest.ts";
import { type OptionWishes, skippedFlags, unmetWishes } from "./options.ts";
import type { BackendDeclaration } from "./types.ts";

export interface ChoiceInput {
  backends: readonly BackendDeclaration[];
  platform: Platform;
  format: string;
  /** From a GGUF model's own header. */
  architecture?: string;
  hasProjector: boolean;
  hasDraft: boolean;
  wishes: OptionWishes;
  /** From the request's URL. */
  requested?: string;
  /** From the model's settings. */
  configured?: string;
}

export interface Choice {
  backend: BackendDeclaration;
  reason: string;
  /** Why the backend that would have come first cannot run the model. */
  obstacle?: string;
}

/** The backends that could serve a model, best first. There is at least one, or it says why not. */
export function rankBackends(input: ChoiceInput): Choice[] {
  const { format, platform } = input;
  const readers = input.backends
    .filter((backend) => support(backend, format) && (backend.platforms?.includes(platform) ?? true))
    .sort((a, b) => (support(b, format)?.priority ?? 0) - (support(a, format)?.priority ?? 0));
  if (readers.length === 0) {
    throw new BerthError(
      "backend_unavailable",
      `No backend reads the format "${format}" on ${platform}. Add one with "berth plugin add".`,
    );
  }

  const pinned = pinnedBackend(input, readers);
  const able = ableBackends(input, pinned ? [pinned.backend] : readers);
  if (pinned) return [pinned];

  const lacking = (backend: BackendDeclaration): string | undefined =>
    unknownArchitecture(support(backend, format)?.architectures, input.architecture);
  const obstacle = able[0] && lacking(able[0]);
  const others = able.filter((backend) => !lacking(backend));
  if (obstacle && others.length > 0)
    return others.map((backend) => ({ backend, reason: obstacle, obstacle }));

  const seesImages = (backend: BackendDeclaration): boolean =>
    input.hasProjector && support(backend, format)?.projector === true;
  const skipped = (backend: BackendDeclaration): string[] => skippedFlags(backend, input.wishes);
  return able
    .sort((a, b) => Number(seesImages(b)) - Number(seesImages(a)) || skipped(a).length - skipped(b).length)
    .map((backend) => {
      if (seesImages(backend)) return { backend, reason: "it uses the model's image projector" };
      if (readers[0] && !able.includes(readers[0])) {
        return { backend, reason: `${readers[0].name} lacks ${lacks(readers[0], input).join(", ")}` };
      }
      if (readers[0] && skipped(backend).length < skipped(readers[0]).length)
        return { backend, reason: `${readers[0].name} lacks ${skipped(readers[0]).join(", ")}` };
      return { backend, reason: `it is the best installed backend for ${format} on ${platform}` };
    });
}

/** The error for when none of the ranked backends is installed. */
export function notInstalled(
  model: string,
  { backend, obstacle }: Choice,
  detail: string | undefined,
): BerthError {
  const size = backend.installSize ? ` It takes ${backend.installSize} of disk.` : "";
  const step = backend.installable
    ? `Run "berth backend install ${backend.name}".${size}`
    : 'See "berth backend ls".';
  const why = detail ? ` (${detail})` : "";
  if (obstacle) {
    const wayOut = `A newer ${backend.name} may, but it is not installed${why}. Put one on the PATH, or upgrade Berth.`;
    return new BerthError("invalid_model", `${model} cannot run: ${obstacle}. ${wayOut}`);
  }
  return new BerthError(
    "backend_unavailable",
    `${model} needs the backend ${backend.name}, which is not installed${why}. ${step}`,
  );
}

export function unknownBackend(name: string, backends: readonly BackendDeclaration[]): BerthError {
  const hint = didYouMean(
    name,
    backends.map((backend) => backend.name),
  );
  return new BerthError("not_found", `${name}: backend not found.${hint} "berth backend ls" lists them.`);
}

function support(
  backend: BackendDeclaration,
  format: string,
): BackendDeclaration["formats"][number] | undefined {
  return backend.formats.find(({ name }) => name === format);
}

function pinnedBackend(input: ChoiceInput, readers: readonly BackendDeclaration[]): Choice | undefined {
  for (const name of [input.requested, input.configured]) {
    if (name !== undefined && !input.backends.some((backend) => backend.name === name)) {
      throw unknownBackend(name, input.backends);
    }
  }
  // Docker Model Runner's clients put its default backend in the URL for every model, so a URL that names
  // one that cannot read the format as it is, or our own first choice, pins nothing.
  const requested = readers
    .slice(1)
    .find((backend) => backend.name === input.requested && !support(backend, input.format)?.converts);
  if (requested) return { backend: requested, reason: "the URL names it" };
  if (input.configured === undefined) return undefined;

  const configured = readers.find(({ name }) => name === input.configured);
  if (configured) return { backend: configured, reason: "the model's settings name it" };
  throw new BerthError(
    "invalid_request",
    `The backend ${input.configured} cannot read ${input.format} on ${input.platform}. ` +
      `Choose ${readers.map(({ name }) => name).join(" or ")} with "berth configure MODEL --backend NAME".`,
  );
}

function lacks(backend: BackendDeclaration, input: Pick<ChoiceInput, "wishes" | "hasDraft">): string[] {
  return [
    ...unmetWishes(backend, input.wishes),
    ...(input.hasDraft && !backend.draftModels ? ["a draft model"] : []),
  ];
}

/** Those that honour all of a model's settings. There is at least one, or it names what is lacking. */
export function ableBackends(
  input: Pick<ChoiceInput, "wishes" | "hasDraft">,
  candidates: readonly BackendDeclaration[],
): BackendDeclaration[] {
  const able = candidates.filter((backend) => lacks(backend, input).length === 0);
  if (able.length > 0) return able;
  const [closest] = candidates.toSorted((a, b) => lacks(a, input).length - lacks(b, input).length);
  const missing = closest ? lacks(closest, input) : [];
  throw new BerthError(
    "unsupported_setting",
    `"${missing.join('", "')}" is not allowed for backend ${candidates.map(({ name }) => `"${name}"`).join(" or ")}. ` +
      'Remove it; "berth backend ls --json" lists the options and flags of each backend.',
    { details: { setting: missing.join(", ") } },
  );
}
