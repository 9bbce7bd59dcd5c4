import { createHash } from "node:crypto";
import { sha256 } from "./fake-registry.ts";
import { reply, serveBytes, startServer } from "./fake-server.ts";

const PAGE_SIZE = 3;

const commitOf = (revision) => createHash("sha1").update(revision).digest("hex");

/** A sparse model, as `sparseGguf` gives it, reads as zeros past its header. */
function servedBytes(content) {
  if (!content.header) return Buffer.from(content);
  const subarray = (start, end) => Buffer.concat([content.header.subarray(start, end)], end - start);
  return { length: content.size, subarray };
}

function entryOf([path, content]) {
  const bytes = Buffer.from(content.header ?? content);
  const size = content.header ? content.size : bytes.length;
  const oid = createHash("sha1").update(`blob ${bytes.length}\0`).update(bytes).digest("hex");
  const isLarge = /\.(gguf|safetensors|dduf|bin)$/.test(path);
  return {
    type: "file",
    path,
    oid,
    size,
    lfs: isLarge ? { oid: sha256(bytes).slice(7), size } : undefined,
  };
}

/**
 * A stand-in for the Hugging Face Hub, for `HF_ENDPOINT`. `repositories` is `{ "Org/Name": { path: bytes } }`.
 * `revisions` is `{ name: repositories }`. As on the real one, names in the wrong case redirect, lists come in pages, and weights are on another host.
 * With `mindsCase` it refuses a name in the wrong case, as some mirrors do.
 */
export async function startFakeHub(
  repositories,
  { token = undefined, revisions = {}, mindsCase = false } = {},
) {
  const served = new Map();
  let grants = 0;
  const trees = new Map(
    Object.entries({ main: repositories, ...revisions }).map(([name, tree]) => [commitOf(name), tree]),
  );
  const serve = (call, response, { commit, id, path }) =>
    serveBytes(call, response, servedBytes(trees.get(commit)[id][path]), hub.fault(path, call), (sent) =>
      served.set(path, (served.get(path) ?? 0) + sent),
    );
  const storage = await startServer((call, response) =>
    serve(call, response, Object.fromEntries(call.url.searchParams)),
  );
  const server = await startServer((call, response) => {
    const refusal = hub.refusal(call);
    if (refusal) return reply(response, refusal.status, refusal.body, refusal.headers);
    if (token && call.headers.authorization !== `Bearer ${token}`) return reply(response, 401);
    if (call.path === "/api/whoami-v2") return reply(response, 200, { name: "tester" });
    if (call.path === "/api/models") {
      const term = call.url.searchParams.get("search") ?? "";
      const ids = Object.keys(repositories).filter((id) => id.toLowerCase().includes(term));
      return reply(
        response,
        200,
        ids.map((id) => ({ id, downloads: 1250, likes: 7, tags: ["gguf"], pipeline_tag: "text-generation" })),
      );
    }
    const route = /^(?:\/api\/models)?\/([^/]+\/[^/]+)\/(revision|tree|resolve)\/([^/]+)\/?(.*)$/;
    const [, name = "", action, revision, encoded] = route.exec(call.path) ?? [];
    const id = Object.keys(repositories).find((known) => known.toLowerCase() === name.toLowerCase());
    if (!id || (mindsCase && id !== name)) return reply(response, 404);
    if (id !== name) return reply(response, 307, "", { location: call.path.replace(name, id) });
    const commit = action === "revision" ? commitOf(decodeURIComponent(revision)) : revision;
    if (!trees.has(commit)) return reply(response, 404, { error: `Invalid rev id: ${revision}` });
    if (action === "revision")
      return reply(response, 200, { id, sha: commit, lastModified: "2026-01-02T03:04:05.000Z" });

    const entries = Object.entries(trees.get(commit)[id]).map(entryOf);
    if (action === "tree") {
      const next = Number(call.url.searchParams.get("cursor")) + PAGE_SIZE;
      const link = `<${server.url}${call.path}?recursive=true&cursor=${next}>; rel="next"`;
      return reply(
        response,
        200,
        entries.slice(next - PAGE_SIZE, next),
        next < entries.length ? { link } : {},
      );
    }
    const path = decodeURIComponent(encoded);
    if (!entries.find((entry) => entry.path === path).lfs) return serve(call, response, { commit, id, path });
    const signed = {
      commit,
      id,
      path,
      Expires: Math.ceil((Date.now() + hub.signedForMs) / 1000),
      grant: ++grants,
    };
    reply(response, 302, "", { location: `${storage.url}/?${new URLSearchParams(signed)}` });
  });
  const stop = () => Promise.all([server.stop(), storage.stop()]);
  const hub = {
    ...server,
    storage,
    served,
    /** Spoils the answer for a file; see `serveBytes`. */
    fault: (_path, _call) => undefined,
    /** Answers a call to the Hub itself with `{ status, body, headers }`. */
    refusal: (_call) => undefined,
    signedForMs: 3_600_000,
    stop,
    [Symbol.asyncDispose]: stop,
  };
  return hub;
}
