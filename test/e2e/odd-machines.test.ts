import { expect, test } from "bun:test";
import { join } from "node:path";
import { BERTH_COMMAND, RUNTIME, Sandbox } from "../support/berth.ts";
import { tinyGguf } from "../support/gguf-models.ts";
import { smolLm2 } from "../support/models.ts";
import { order, puppetSandbox } from "../support/puppet.ts";
import { CAN_MOUNT, smallDisk } from "../support/small-disk.ts";

const limited = (limit) => ["/bin/sh", "-c", `ulimit ${limit}; exec "$@"`, "sh", ...BERTH_COMMAND];
const ask = (daemon) => order(daemon, "m", "Hi", { max_tokens: 2 });

test.skipIf(process.platform !== "linux" || RUNTIME === "deno")(
  "under `ulimit -v` a model is planned into what is left, or the limit is named (needs Linux, and Bun)",
  async () => {
    await using box = new Sandbox();
    await box.ok(["package", "--gguf", smolLm2(), "m"]);
    box.command = limited(`-v ${4 * 1024 ** 2}`);
    const daemon = await box.serve();
    expect(await ask(daemon)).toMatchObject({ status: 200 });
    await daemon.post("/engines/_configure", { model: "m", "context-size": 131072 });
    const { status, error } = await ask(daemon);
    expect([status, error]).toEqual([
      507,
      expect.stringContaining('"ulimit -v" allows each process 4.00GiB'),
    ]);
  },
);

test("with few open files, a burst is told the cause, and clients that try again are served", async () => {
  await using box = await puppetSandbox();
  box.command = limited("-n 96");
  const daemon = await box.serve();
  await order(daemon, "a", "say:x");
  const refusals = new Set();
  const client = async () => {
    for (; ; await Bun.sleep(Math.random() * 500)) {
      // Deno drops the connections that it cannot accept.
      const answer = await order(daemon, "a", "say:x").catch((error) => RUNTIME !== "deno" && { error });
      if (!answer) continue;
      const { status, headers, error, text } = answer;
      if (status !== 429) return text ?? error;
      refusals.add(`${headers.get("retry-after")} ${error}`);
    }
  };
  expect(new Set(await Promise.all(Array.from({ length: 120 }, client)))).toEqual(new Set(["x"]));
  expect([...refusals]).toEqual([expect.stringMatching(/^1 .*open files.*ulimit -n/)]);
});

test.skipIf(!CAN_MOUNT || RUNTIME !== "binary")(
  "a home mounted noexec is named, and the advice works (needs user namespaces, and the executable)",
  async () => {
    await using box = new Sandbox({ BERTH_SPARE_WORKER: "false" });
    using disk = await smallDisk(box.home, "256m,noexec");
    box.command = [...disk.enter, ...BERTH_COMMAND];
    await box.ok(["package", "--gguf", tinyGguf(), "m"]);
    const daemon = await box.serve();
    // Only the daemon's namespace sees its record, so the box could not stop it.
    const { error } = await ask(daemon).finally(daemon.stop);
    expect(error).toStartWith(`${box.home} is mounted noexec`);

    const elsewhere = join(box.directory, "backends");
    disk.shell(`rm -rf backends && mkdir "${elsewhere}" && ln -s "${elsewhere}" backends`);
    const mended = await box.serve();
    expect(await ask(mended).finally(mended.stop)).toMatchObject({ status: 200 });
  },
);
