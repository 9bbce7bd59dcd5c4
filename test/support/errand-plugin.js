// A backend that runs the errand in its prompt, such as ["read", PATH], and answers "done" or the error's code.
// Tests put its name and needs in place of DECLARATION.
import { execFileSync } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

async function reach(address) {
  const socket = connect(address);
  await once(socket, "connect");
  socket.destroy();
}

async function ownServer(address) {
  const server = createServer((socket) => socket.destroy()).listen(address);
  await once(server, "listening");
  await reach(address.path ? address : { host: "127.0.0.1", port: server.address().port });
  server.close();
}

const ERRANDS = {
  read: (path) => readFileSync(path),
  write: (path) => writeFileSync(path, "x"),
  cat: (path) => execFileSync("/bin/cat", [path], { stdio: "pipe" }),
  signal: (pid) => process.kill(pid, "SIGCONT"),
  tcp: (port) => reach({ host: "127.0.0.1", port }),
  unix: (path) => reach({ path }),
  udp: (port) =>
    new Promise((resolve, reject) => {
      const socket = createSocket("udp4").on("error", reject);
      socket.send("x", port, "127.0.0.1", (error) => (error ? reject(error) : socket.close(resolve)));
    }),
  ownSocket: () => ownServer({ path: join(tmpdir(), `own-${process.pid}.sock`) }),
  ownPort: () => ownServer({ host: "127.0.0.1", port: 0 }),
};

export default {
  apiVersion: 1,
  description: "Runs errands",
  async load({ model, dataDirectory, cacheDirectory }) {
    const folders = { MODEL: model.directory, DATA: dataDirectory, CACHE: cacheDirectory, TEMP: tmpdir() };
    const { readAtLoad, waitsFor } = JSON.parse(readFileSync(join(model.directory, "traits.json"), "utf8"));
    if (readAtLoad) readFileSync(readAtLoad);
    while (waitsFor && !existsSync(waitsFor)) await sleep(10);
    return {
      async *generate(request) {
        yield { type: "start" };
        const text = request.input.messages.at(-1).content[0].text;
        const [errand, target] = JSON.parse(text.replace(/\$([A-Z]+)/, (_, name) => folders[name]));
        const outcome = await Promise.try(ERRANDS[errand], target).then(
          () => "done",
          (error) => `refused: ${error.code ?? error.message}`,
        );
        yield { type: "text", delta: outcome };
        yield {
          type: "finish",
          reason: "stop",
          usage: { promptTokens: 1, cachedTokens: 0, completionTokens: 1 },
        };
      },
    };
  },
  /* DECLARATION */
};
