import { describe, expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, Sandbox } from "../support/berth.ts";
import { startFakeHub } from "../support/fake-hub.ts";
import { hubModel } from "../support/hub-models.ts";
import { smolLm2 } from "../support/models.ts";
import { freshClone, SKIPS_SHIPPING, shell } from "./support.ts";

const README = readFileSync(join(ROOT, "README.md"), "utf8");
const BLOCK_LINES = [...README.matchAll(/^```sh\n(.*?)^```/gms)].flatMap(([, block]) =>
  block.replaceAll("\\\n", "").trim().split("\n"),
);
const TABLE_LINES = [...README.matchAll(/^\| `((?:npm|npx) [^`]+)` \|/gm)].map(([, line]) => line);

describe.skipIf(SKIPS_SHIPPING)("the README (large downloads: run npm run test:shipping)", () => {
  test("its first lines work one after another, in a fresh clone", async () => {
    const [, repository] = /berth run hf\.co\/(\S+)/.exec(README);
    const starter = "HuggingFaceTB/SmolLM2-135M-Instruct";
    const folder = await hubModel(starter);
    await using hub = await startFakeHub({
      [repository]: { "model-Q8_0.gguf": readFileSync(smolLm2()) },
      [starter]: Object.fromEntries(
        readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]),
      ),
    });
    await using box = new Sandbox({ HF_ENDPOINT: hub.url, BERTH_CONTEXT_SIZE: "256", BROWSER: "true" });
    const cwd = freshClone(box);
    const printed = [];
    for (const line of BLOCK_LINES) {
      // Only these differ: the daemon has a free port, and one file stands for the whole suite.
      const local = line
        .replace("http://127.0.0.1:12434", box.daemons()[0]?.url)
        .replace(/^npm test/, "npm test -- test/e2e/command-line.test.ts");
      printed.push(await shell(box, `PATH="$PWD/dist:$PATH"; ${local}`, { cwd, input: "Be brief." }));
    }
    expect(printed[0]).toContain("Paris");
    expect(printed.join("")).toContain('"object":"chat.completion"');
    expect(box.daemons()).toEqual([]);
  });

  test("its table has commands", () => expect(TABLE_LINES.length).toBeGreaterThan(3));

  test.each(TABLE_LINES)("%s works in a fresh clone", async (line) => {
    await using box = new Sandbox();
    const cwd = freshClone(box);
    const printed = await shell(box, line, { cwd });
    if (line.includes("deno")) expect(printed).toContain("MODEL NAME");
    else if (line.includes("build")) expect(await shell(box, "ls dist", { cwd })).toMatch(/^berth.*sha256$/m);
    else expect(await shell(box, "berth ls")).toContain("MODEL NAME");
  });
});
