import { homedir } from "node:os";
import { join } from "node:path";
import * as v from "valibot";
import { BerthError } from "../../../spec/errors.ts";
import { HUGGING_FACE } from "../../../spec/reference.ts";
import { readTextIfExists } from "../../runtime/files.ts";
import { savedLogin } from "../credentials/saved.ts";
import { isRedirect, locationOf } from "../http/redirects.ts";
import { expectSuccess, nextPageOf, quoted, readJson } from "../http/responses.ts";
import { retrying } from "../http/retry.ts";
import type { HttpRequest, HttpResponse, Send } from "../http/types.ts";
import { type Session, serviceUrl } from "../session.ts";
import { SignedAddress } from "./signed-address.ts";

/** A page lists up to 1,000 files, and the Hub advises at most 100,000 in a repository. */
const MAX_PAGES = 200;

const Size = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const Revision = v.object({
  id: v.optional(v.pipe(v.string(), v.regex(/^\w[\w.-]*(\/\w[\w.-]*)?$/))),
  sha: v.pipe(v.string(), v.regex(/^[0-9a-f]{40,64}$/)),
  lastModified: v.optional(v.string()),
});
const TreeEntry = v.object({
  type: v.string(),
  path: v.pipe(
    v.string(),
    v.check(
      (path) => path.split(/[/\\]/).every((part) => !["", ".", ".."].includes(part)),
      "must stay inside the repository",
    ),
  ),
  size: v.optional(Size, 0),
  /** Git's SHA-1 of the file, or of its pointer if it is in large file storage. */
  oid: v.string(),
  /** Its `oid` is the file's SHA-256. */
  lfs: v.nullish(v.object({ oid: v.string(), size: Size })),
});

export type HubFile = v.InferOutput<typeof TreeEntry>;

/** A repository at one commit, so that a pull is not mixed from two. */
export interface HubSnapshot {
  repository: string;
  commit: string;
  modified: Date;
  files: HubFile[];
}

/** The Hugging Face Hub's HTTP API, or a mirror of it. */
export class Hub {
  private readonly send: Send;
  private readonly addresses = new Map<string, SignedAddress>();

  private constructor(
    private readonly base: URL,
    private readonly token: string | undefined,
    private readonly session: Session,
  ) {
    this.send = session.connect(base);
  }

  static async open(session: Session): Promise<Hub> {
    const { bearerToken, hubEndpoint } = session.options;
    const own = serviceUrl("HF_ENDPOINT", session.env.HF_ENDPOINT || `https://${HUGGING_FACE}`);
    const base = hubEndpoint ? serviceUrl("HF_ENDPOINT", hubEndpoint) : own;
    // A caller who names another hub does not get our token sent there.
    const token = bearerToken ?? (base.origin === own.origin ? await storedToken(session) : undefined);
    if (token && !/^[!-~]+$/.test(token)) {
      throw new BerthError(
        "invalid_request",
        "The Hugging Face token has spaces or stray characters. Copy it again.",
      );
    }
    return new Hub(base, token, session);
  }

  async snapshot(name: string, wanted?: string): Promise<HubSnapshot> {
    const { value: revision } = await this.getJson(
      `api/models/${name}/revision/${encodeURIComponent(wanted ?? "main")}`,
      Revision,
      wanted ? `${name}@${wanted}` : name,
    );
    const repository = revision.id ?? name;
    const files: HubFile[] = [];
    let path: string | undefined = `api/models/${repository}/tree/${revision.sha}?recursive=true`;
    for (let pages = 0; path; pages++) {
      if (pages === MAX_PAGES) {
        throw new BerthError(
          "too_large",
          `The file list of ${name} is over the limit of ${MAX_PAGES} pages.`,
        );
      }
      const page: { value: HubFile[]; next?: string } = await this.getJson(path, v.array(TreeEntry), name);
      files.push(...page.value.filter(({ type }) => type === "file"));
      // Mirrors pass on links to the real Hub, so only the cursor is taken from one.
      path = page.next && path.replace(/\?.*/, "") + new URL(page.next, this.base).search;
    }
    return {
      repository,
      commit: revision.sha,
      modified: new Date(Date.parse(revision.lastModified ?? "") || 0),
      files,
    };
  }

  /** Leaves a 416 to the caller, who knows what it asked for. */
  async openFile(
    { repository, commit }: HubSnapshot,
    file: HubFile,
    headers: Record<string, string>,
    signal: AbortSignal,
  ): Promise<HttpResponse> {
    const encoded = file.path.split("/").map(encodeURIComponent).join("/");
    const url = new URL(`${repository}/resolve/${commit}/${encoded}`, this.base);
    const ask = (address: URL): Promise<HttpResponse> => this.get({ url: address, headers, signal });
    const response = await (file.lfs ? this.addressOf(url, repository).use(ask) : ask(url));
    return response.status === 416 ? response : this.checked(response, repository);
  }

  getJson<Schema extends v.GenericSchema>(
    path: string,
    schema: Schema,
    subject: string,
  ): Promise<{ value: v.InferOutput<Schema>; next?: string }> {
    return retrying(this.session, async () => {
      const response = await this.checked(
        await this.get({ url: new URL(path, this.base), signal: this.session.signal }),
        subject,
      );
      return { value: await readJson(response, schema, "answer"), next: nextPageOf(response) };
    });
  }

  gated(repository: string, reason = ""): BerthError {
    const access = `Accept its terms at ${this.base.href}${repository}`;
    const token = this.token ? "and check that your token may read it" : "and set HF_TOKEN";
    return new BerthError(
      "forbidden",
      `Forbidden: ${repository} is gated${quoted(reason)}. ${access}, ${token}.`,
    );
  }

  private addressOf(url: URL, subject: string): SignedAddress {
    const address = this.addresses.get(url.href) ?? new SignedAddress(() => this.locate(url, subject));
    this.addresses.set(url.href, address);
    return address;
  }

  /** Asks for no range, which the address would be signed for. A mirror may serve the file itself. */
  private async locate(url: URL, subject: string): Promise<URL> {
    const follows = ({ pathname }: URL): boolean => pathname.includes("/resolve/");
    const response = await this.get({ url, follows, signal: this.session.signal });
    if (isRedirect(response)) return locationOf(response);
    (await this.checked(response, subject)).discard();
    return response.url;
  }

  private get(request: HttpRequest): Promise<HttpResponse> {
    const isOwn = this.token && request.url.origin === this.base.origin;
    const authorization = isOwn ? { authorization: `Bearer ${this.token}` } : undefined;
    return this.send({ ...request, headers: { ...request.headers, ...authorization } });
  }

  private checked(response: HttpResponse, subject: string): Promise<HttpResponse> {
    if (response.url.origin !== this.base.origin) return expectSuccess(response);
    const { host } = this.base;
    const isGated = response.header("x-error-code") === "GatedRepo";
    const unauthorized = (reason: string): BerthError => {
      const problem = this.token
        ? `${host} refused your token${quoted(reason)}. Check HF_TOKEN, or run "berth login hf.co"`
        : `${subject} is private or does not exist${quoted(reason)}. Check the name, or set HF_TOKEN`;
      return new BerthError("unauthorized", `Unauthorized: ${problem}.`);
    };
    const forbidden = (reason: string): BerthError =>
      new BerthError("forbidden", `Forbidden: ${host} refuses access to ${subject}${quoted(reason)}.`);
    const gated = (reason: string): BerthError => this.gated(subject, reason);
    return expectSuccess(response, {
      401: isGated ? gated : unauthorized,
      403: isGated ? gated : forbidden,
      404: (reason) =>
        new BerthError(
          "model_not_found",
          `Model not found: ${host} has no ${subject}${quoted(reason)}. Check the name.`,
        ),
    });
  }
}

/** `HF_TOKEN`, then what `berth login hf.co` saved, then what Hugging Face's own tools did. */
async function storedToken({ env, config }: Session): Promise<string | undefined> {
  const cache = env.XDG_CACHE_HOME || join(env.HOME || homedir(), ".cache");
  const file = env.HF_TOKEN_PATH || join(env.HF_HOME || join(cache, "huggingface"), "token");
  const token =
    env.HF_TOKEN ||
    (await savedLogin(config.home, HUGGING_FACE))?.password ||
    (await readTextIfExists(file).catch(() => undefined));
  return token?.trim() || undefined;
}
