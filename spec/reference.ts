import { BerthError } from "./errors.ts";
import { nameOfHubAddress } from "./hub-address.ts";

export const DOCKER_HUB = "docker.io";
export const HUGGING_FACE = "huggingface.co";
export const OLLAMA_REGISTRY = "registry.ollama.ai";

/** A model's name, taken apart. It has a tag, a digest or both; the digest wins. */
export interface Reference {
  /** A host, perhaps with a port. */
  registry: string;
  repository: string;
  /** A Hugging Face repository as it was typed, since some mirrors mind its case. `repository` is in lower case. */
  spelling?: string;
  tag?: string;
  digest?: string;
  /** On Hugging Face, a branch, a tag of git's or a commit, unless it is `main`. */
  revision?: string;
}

const REGISTRY_ALIASES: ReadonlyMap<string, string> = new Map([
  ["index.docker.io", DOCKER_HUB],
  ["registry-1.docker.io", DOCKER_HUB],
  ["hf.co", HUGGING_FACE],
  ["ollama.com", OLLAMA_REGISTRY],
]);

/** Registries refuse longer names. */
const MAX_NAME_LENGTH = 255;
const HOST = /^(?:[a-z0-9][a-z0-9-]*(?:\.[a-z0-9][a-z0-9-]*)*|\[[0-9a-f:]+\])(?::\d{1,5})?$/;
const OCI_SEGMENT = /^[a-z0-9]+(?:(?:\.|__?|-+)[a-z0-9]+)*$/;
// Hugging Face and Ollama allow names that OCI does not, such as `acme_-_tiny`.
const HUB_SEGMENT = /^(?!.*\.\.)\w[\w.-]*$/;
const TAG = /^\w[\w.-]{0,127}$/;
const REVISION = /^(?!.*\.\.)\w[\w.+/-]{0,127}$/;

/** The hex digits of a model ID: 12 or 64 of them, or `sha256:` and 12 to 64. Undefined for a name. */
export function parseId(text: string): string | undefined {
  const match = /^(?:([0-9a-f]{12}|[0-9a-f]{64})|sha256:([0-9a-f]{12,64}))$/.exec(text.trim());
  return match?.[1] ?? match?.[2];
}

export function shortId(id: string): string {
  return id.replace("sha256:", "").slice(0, 12);
}

/** Reads any spelling of a name. One with no registry belongs to `DEFAULT_REGISTRY`, else Docker Hub. */
export function parseReference(text: string, defaultRegistry = process.env.DEFAULT_REGISTRY): Reference {
  const refuse = (reason: string): BerthError =>
    new BerthError(
      "invalid_request",
      `Invalid model reference "${text.slice(0, MAX_NAME_LENGTH)}": ${reason}.`,
    );
  if (parseId(text) !== undefined)
    throw refuse("that is a model ID, and a name such as ai/smollm2 is needed");

  const [named, pin] = splitAt(nameOfAddress(text.trim()), (rest) => rest.indexOf("@"));
  const [name, tag] = splitAt(named, (rest) => rest.indexOf(":", rest.lastIndexOf("/") + 1));
  if (name.length > MAX_NAME_LENGTH) throw refuse(`a name has at most ${MAX_NAME_LENGTH} characters`);
  if (tag !== undefined && !TAG.test(tag)) {
    throw refuse("a tag is 1 to 128 letters, digits, underscores, dots and hyphens");
  }

  const { registry, segments } = locate(name.toLowerCase(), defaultRegistry || DOCKER_HUB);
  if (!HOST.test(registry)) throw refuse(`"${registry}" is not a registry's host name`);
  const pattern = registry === HUGGING_FACE || registry === OLLAMA_REGISTRY ? HUB_SEGMENT : OCI_SEGMENT;
  if (!segments.every((segment) => pattern.test(segment))) {
    throw refuse("write it as [registry/][namespace/]name[:tag], in letters and digits joined by . _ or -");
  }
  const isHub = registry === HUGGING_FACE;
  const repository = segments.join("/");
  const typed = name.slice(-repository.length);
  const hasCapitals = typed !== repository && typed.toLowerCase() === repository;
  const reference = { registry, repository, ...(isHub && hasCapitals && { spelling: typed }) };
  if (pin === undefined || (isHub && pin === "main")) return { ...reference, tag: tag ?? "latest" };
  if (isHub && REVISION.test(pin)) return { ...reference, tag: tag ?? "latest", revision: pin };
  if (!/^sha256:[0-9a-f]{64}$/.test(pin)) {
    throw refuse(
      isHub
        ? "write a revision last, as in hf.co/org/name:Q8_0@v2"
        : "a digest is sha256: and 64 lower-case hex digits",
    );
  }
  return tag === undefined ? { ...reference, digest: pin } : { ...reference, tag, digest: pin };
}

/** People paste the addresses of the hubs' pages. */
function nameOfAddress(text: string): string {
  return nameOfHubAddress(text)
    .replace(/^https:\/\/hub\.docker\.com\/r\/([^/]+\/[^/]+).*/, `${DOCKER_HUB}/$1`)
    .replace(/^https:\/\//, "");
}

function splitAt(text: string, find: (text: string) => number): [string, string | undefined] {
  const at = find(text);
  return at < 0 ? [text, undefined] : [text.slice(0, at), text.slice(at + 1)];
}

/** The one name of a registry that has several. */
export function registryNamed(host: string): string {
  return REGISTRY_ALIASES.get(host) ?? host;
}

function locate(name: string, defaultRegistry: string): { registry: string; segments: string[] } {
  const [first = "", ...rest] = name.split("/");
  const hasHost = rest.length > 0 && (/[.:]/.test(first) || first === "localhost");
  const host = hasHost ? first : defaultRegistry.toLowerCase().replace(/^https?:\/\/|\/$/g, "");
  const registry = registryNamed(host);
  const segments = hasHost ? rest : [first, ...rest];
  if (segments.length === 1) {
    if (registry === OLLAMA_REGISTRY) segments.unshift("library");
    else if (registry === DOCKER_HUB || !hasHost) segments.unshift("ai");
  }
  return { registry, segments };
}

/** `docker.io/ai/tiny:latest`, with `@` and the digest or the revision if the reference has one. */
export function canonicalName(name: string | Reference): string {
  const { registry, repository, tag, digest, revision } =
    typeof name === "string" ? parseReference(name) : name;
  const pin = digest ?? revision;
  return `${registry}/${repository}${tag ? `:${tag}` : ""}${pin ? `@${pin}` : ""}`;
}

/** The name in full for fetching a model: the canonical one, but a Hugging Face repository keeps its case. */
export function remoteName(name: string | Reference): string {
  const reference = typeof name === "string" ? parseReference(name) : name;
  return canonicalName({ ...reference, repository: reference.spelling ?? reference.repository });
}

/** The canonical form of a name that is to be given to a model, which therefore cannot hold a digest. */
export function canonicalTag(name: string): string {
  const reference = parseReference(name);
  if (reference.digest === undefined) return canonicalName(reference);
  throw new BerthError("invalid_request", `Cannot name a model "${name}". Leave out the digest.`);
}

/** Spells a name or an ID so that it means the same to a daemon with another `DEFAULT_REGISTRY`. */
export function qualifyName(nameOrId: string): string {
  return parseId(nameOrId) === undefined ? canonicalName(nameOrId) : nameOrId.trim();
}

/** The shortest spelling that still means the same model: `tiny`, `hf.co/acme/tiny:Q8_0`, or a short ID. */
export function displayName(name: string): string {
  if (parseId(name) !== undefined) return shortId(name);
  const reference = tryParseReference(name);
  if (reference === undefined) return name;
  const { registry, tag, digest, revision } = reference;
  const repository = reference.spelling ?? reference.repository;
  const suffix = digest ? `@${digest}` : tag === "latest" ? "" : `:${tag}`;
  if (registry === HUGGING_FACE) return `hf.co/${repository}${suffix}${revision ? `@${revision}` : ""}`;
  if (registry === OLLAMA_REGISTRY)
    return `ollama.com/${repository.replace(/^library\/(?!.*\/)/, "")}${suffix}`;
  const short = [repository.replace(/^ai\//, ""), repository].find((candidate) => {
    const meaning = tryParseReference(candidate + suffix);
    return meaning?.registry === registry && meaning.repository === repository;
  });
  return (short ?? `${registry}/${repository}`) + suffix;
}

export function tryParseReference(text: string, defaultRegistry?: string): Reference | undefined {
  try {
    return parseReference(text, defaultRegistry);
  } catch {
    return undefined;
  }
}
