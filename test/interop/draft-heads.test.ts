// Holds a head's drafts against llama-server's. Set BERTH_PEER to a llama-server of the embedded release.
import { describe, expect, spyOn, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { HitRates } from "../../plugins/llama-cpp/speculation/hit-rates.ts";
import { fixedCosts } from "../plugins/llama-cpp/fixed-costs.ts";
import { ask, EXACT, load, modelAt, noise, scratchDirectory } from "../plugins/llama-cpp/harness.ts";
import { until } from "../support/berth.ts";
import { tinyGemma4, tinyGemma4Assistant, tinyQwen35 } from "../support/head-models.ts";
import { startPeer } from "../support/peer.ts";

const [DEPTH, ROUNDS] = [3, 30];
const FLAGS =
  `--spec-type draft-mtp --spec-draft-n-max ${DEPTH} --spec-draft-p-min 0 -np 1 -c 512 -fa off -t 1 -v
  -ctk f32 -ctv f32 -ctkd f32 -ctvd f32`.split(/\s+/);

describe.skipIf(!process.env.BERTH_PEER)("beside llama-server (set BERTH_PEER to one)", () => {
  test.each([
    ["Qwen3.5's own head", () => [tinyQwen35()]],
    ["Gemma 4's assistant", () => [tinyGemma4(), tinyGemma4Assistant()]],
  ])("%s drafts the same tokens", async (_, filesOf) => {
    const [model, head] = filesOf();
    const prompt = [1, ...noise(150, 1)];
    using folder = scratchDirectory();
    const log = join(folder.path, "log");
    await using peer = await startPeer(process.env.BERTH_PEER, model, [
      ...FLAGS,
      "--log-file",
      log,
      ...(head ? ["-md", head] : []),
    ]);
    await peer.post("/completion", { prompt, n_predict: 2 * ROUNDS, temperature: 0, ignore_eos: true });
    const theirs = await until(() => {
      const drafts = [...readFileSync(log, "utf8").matchAll(/draft candidate +0, pos +\d+: +(\d+)/g)];
      return drafts.length >= DEPTH * ROUNDS && drafts.map(([, token]) => Number(token));
    });

    using _costs = fixedCosts();
    using _sure = spyOn(HitRates.prototype, "chances").mockImplementation((_, count) =>
      new Array(count).fill(1),
    );
    using guesses = spyOn(HitRates.prototype, "guessOf");
    await using engine = await load(modelAt(model, head && { other: head }), {
      options: { ...EXACT, speculation: "draft-mtp" },
    });
    await ask(engine, prompt, { maxTokens: 2 * ROUNDS, sampling: { ignoreEos: true } });
    const ours = guesses.mock.calls.flatMap(([, tokens]) => tokens);
    expect(new Set(ours).size).toBeGreaterThan(10);
    expect(ours.slice(0, DEPTH * ROUNDS)).toEqual(theirs.slice(0, DEPTH * ROUNDS));
  });
});
