import * as v from "valibot";
import { DIGEST_PATTERN, digestOf } from "../../../spec/digest.ts";
import { BerthError } from "../../../spec/errors.ts";
import { MAX_MANIFEST_BYTES } from "../../../spec/manifest.ts";
import { DOCKER_MANIFEST, OCI_INDEX, OCI_MANIFEST } from "../../../spec/media-types.ts";
import { displayName, OLLAMA_REGISTRY, shortId } from "../../../spec/reference.ts";
import type { BlobDescriptor } from "../../store/types.ts";
import { findCredential } from "../credentials/index.ts";
import type { Credential } from "../credentials/types.ts";
import { expectSuccess, jsonOrUndefined, quoted, readBytes, type StatusWordings } from "../http/responses.ts";
import { TransientError } from "../http/retry.ts";
import type { HttpRequest, HttpResponse, Send } from "../http/types.ts";
import type { Session } from "../session.ts";
import { withAuth } from "./auth.ts";
import { type RegistryEndpoint, reach } from "./endpoints.ts";

const DOCKER_INDEX = "application/vnd.docker.distribution.manifest.list.v2+json";
/** What registries say when a login would help. Any other reason, such as a quota, is no matter of logins. */
const ABOUT_ACCESS =
  /^$|authenticat|authoriz|credential|permission|scope|token|access.*denied|^(?:denied|forbidden)\W*$/i;

const Typed = v.object({ mediaType: v.string() });

/** The calls of the OCI distribution API on one repository. Each makes one attempt. */
export class Repository {
  private credential: Credential | undefined;
  private readonly send: Send;

  private constructor(
    private readonly endpoint: RegistryEndpoint,
    private readonly name: string,
    private readonly access: "pull" | "pull,push",
    private readonly connection: { base: URL; send: Send },
    private readonly session: Session,
  ) {
    const bearerToken = endpoint.isMirror ? undefined : session.options.bearerToken;
    this.send = withAuth(connection.send, {
      origin: connection.base.origin,
      scope: `repository:${name}:${access}`,
      credential: async () => {
        this.credential = bearerToken ? { bearerToken } : await findCredential(endpoint.registry, session);
        return this.credential;
      },
      denied: (reason) => this.denied(ABOUT_ACCESS.test(reason) ? "unauthorized" : "forbidden", reason),
    });
  }

  static async open(
    endpoint: RegistryEndpoint,
    name: string,
    access: "pull" | "pull,push",
    session: Session,
  ): Promise<Repository> {
    return new Repository(endpoint, name, access, await reach(endpoint, session), session);
  }

  /** Fetches a manifest by tag or digest, byte for byte. */
  async getManifest(reference: string): Promise<Uint8Array> {
    const byDigest = DIGEST_PATTERN.test(reference);
    const isOllama = this.endpoint.registry === OLLAMA_REGISTRY;
    const accept = isOllama
      ? DOCKER_MANIFEST
      : [OCI_MANIFEST, DOCKER_MANIFEST, OCI_INDEX, DOCKER_INDEX].join(", ");
    const missing = (reason: string): BerthError => {
      const name = displayName(`${this.endpoint.registry}/${this.name}${byDigest ? "@" : ":"}${reference}`);
      const message = `Model not found: ${name} is not in the registry${quoted(reason)}. Check the name and the tag.`;
      return new BerthError("model_not_found", message);
    };
    const response = await this.call(`manifests/${reference}`, { headers: { accept } }, { 404: missing });
    const bytes = await readBytes(response, MAX_MANIFEST_BYTES, "manifest");
    const stated = byDigest ? reference : (response.header("docker-content-digest") ?? "");
    if (!DIGEST_PATTERN.test(stated) || stated === digestOf(bytes)) return bytes;
    throw new TransientError(`Digest mismatch: the manifest from ${response.url.host} is not ${stated}`);
  }

  /** Like `getManifest`, for one that may not be there. */
  findManifest(reference: string): Promise<Uint8Array | undefined> {
    return this.getManifest(reference).catch((error) => {
      if (BerthError.is(error, "model_not_found")) return undefined;
      throw error;
    });
  }

  async putManifest(reference: string, bytes: Uint8Array): Promise<void> {
    const headers = { "content-type": mediaTypeOf(bytes) };
    (await this.call(`manifests/${reference}`, { method: "PUT", headers, body: bytes })).discard();
  }

  /** Leaves a 416 to the caller, who knows what it asked for. */
  async openBlob(
    digest: string,
    headers: Record<string, string>,
    signal: AbortSignal,
  ): Promise<HttpResponse> {
    const response = await this.send({ url: this.urlOf(`blobs/${digest}`), headers, signal });
    const missing = (): BerthError => {
      const message = `${this.endpoint.registry} lacks layer ${shortId(digest)} of ${this.name}.`;
      return new BerthError("transfer_failed", `${message} Its owner must push it again.`);
    };
    return response.status === 416 ? response : this.checked(response, { 404: missing });
  }

  /** Fetches a blob that is small enough to keep in memory, and verifies it. */
  async readBlob({ digest, size }: BlobDescriptor): Promise<Uint8Array> {
    const response = await expectSuccess(await this.openBlob(digest, {}, this.session.signal));
    const bytes = await readBytes(response, size, `layer ${shortId(digest)}`);
    if (digestOf(bytes) === digest) return bytes;
    throw new TransientError(`Digest mismatch: a layer from ${response.url.host} is not ${digest}`);
  }

  async hasBlob(digest: string, signal: AbortSignal): Promise<boolean> {
    const response = await this.send({ method: "HEAD", url: this.urlOf(`blobs/${digest}`), signal });
    // A HEAD has no body to give a reason in, so a 403 is left for the upload to meet.
    const isAbsent = [403, 404].includes(response.status);
    if (!isAbsent) await this.checked(response);
    response.discard();
    return !isAbsent;
  }

  get registry(): string {
    return this.endpoint.registry;
  }

  urlOf(path: string): URL {
    return new URL(`${this.connection.base.href}${this.name}/${path}`);
  }

  /** Sends a request with our credentials, and leaves its status to the caller. */
  ask(request: Omit<HttpRequest, "signal"> & { signal?: AbortSignal }): Promise<HttpResponse> {
    return this.send({ signal: this.session.signal, ...request });
  }

  private async call(
    path: string,
    request: Partial<HttpRequest>,
    refusals?: StatusWordings,
  ): Promise<HttpResponse> {
    return this.checked(await this.ask({ url: this.urlOf(path), ...request }), refusals);
  }

  checked(response: HttpResponse, refusals?: StatusWordings): Promise<HttpResponse> {
    // A refusal from the storage that we were sent to says nothing about our login.
    if (response.url.origin !== this.connection.base.origin) return expectSuccess(response);
    const denials: StatusWordings = {
      401: (reason) => this.denied("unauthorized", reason),
      403: (reason) => this.denied("forbidden", reason),
    };
    return expectSuccess(response, { ...denials, ...refusals });
  }

  private denied(code: "unauthorized" | "forbidden", reason: string): BerthError {
    const { registry } = this.endpoint;
    const action = `${this.access === "pull" ? "pull" : "push to"} ${this.name}`;
    const verdict = code === "forbidden" ? "Forbidden" : "Unauthorized";
    if (code === "forbidden" && !ABOUT_ACCESS.test(reason)) {
      return new BerthError(code, `${verdict}: ${registry} does not let you ${action}${quoted(reason)}.`);
    }
    const problem = this.credential
      ? `${registry} does not let your credentials ${action}`
      : `${registry} wants a login to ${action}, or has no such repository`;
    return new BerthError(
      code,
      `${verdict}: ${problem}${quoted(reason)}. Check the name, or run "berth login ${registry}".`,
    );
  }
}

export function mediaTypeOf(manifest: Uint8Array): string {
  const typed = v.safeParse(Typed, jsonOrUndefined(Buffer.from(manifest)));
  return typed.success ? typed.output.mediaType : OCI_MANIFEST;
}
