import { expect, test } from "bun:test";
import { once } from "node:events";
import { connect } from "node:net";
import { readBodyText } from "../../../core/api/http/body.ts";
import { streamResponse } from "../../../core/api/http/stream.ts";
import { withIdleLimit } from "../../../core/daemon/idle-clients.ts";
import { serveHttp } from "../../../core/runtime/server.ts";
import { stalledReader } from "../../support/stalled-reader.ts";

// Bun looks at its connections every 4 s, so a limit of 1 s falls within that time.
test("idle connections and stalled readers are closed, and a client that waits for its answer is not", async () => {
  const [stalledEnded, idleClosed] = [Promise.withResolvers(), Promise.withResolvers()];
  const sources = {
    async *"/flood"() {
      try {
        while (true) yield "x".repeat(100_000);
      } finally {
        stalledEnded.resolve();
      }
    },
    async *"/silent-first"() {
      await idleClosed.promise;
      yield "done";
    },
    async *"/silent-later"() {
      yield "do";
      await idleClosed.promise;
      yield "ne";
    },
  };
  const handle = async ({ url }, connection) => {
    const options = { contentType: "text/plain", signal: connection.signal, onError: String };
    return withIdleLimit(await streamResponse(sources[new URL(url).pathname](), options), connection, 1);
  };
  const server = serveHttp({ host: "127.0.0.1", port: 0 }, handle, 1);
  const url = `http://127.0.0.1:${server.port}`;
  const patient = ["first", "later"].map(async (when) => (await fetch(`${url}/silent-${when}`)).text());
  using stalled = stalledReader(url, "/flood", {});
  await stalledEnded.promise;
  await once(connect(server.port, "127.0.0.1").resume(), "close");
  idleClosed.resolve();
  expect(await Promise.all(patient)).toEqual(["done", "done"]);
  expect(await stalled.resume()).not.toEndWith("0\r\n\r\n");
  await server.close();
});

test("a body that stops arriving is given up on", async () => {
  const body = new ReadableStream({ start: (controller) => controller.enqueue(Buffer.from("{")) });
  const request = new Request("http://localhost", { method: "POST", body });
  await expect(readBodyText(request, 0.01)).rejects.toThrow("stopped arriving");
});
