// Many callers at once on tight pools, each answer held against the same request alone on another daemon.
// BERTH_TEST_ENGINE_SOAK=10000 makes it a long run.
import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { ROUNDING, visionFolder } from "../plugins/llama-cpp/harness.ts";
import { Sandbox } from "../support/berth.ts";
import { startFakeHub } from "../support/fake-hub.ts";
import { tinyGguf } from "../support/gguf-models.ts";
import { tinyGemma4, tinyGemma4Assistant, tinyQwen35 } from "../support/head-models.ts";
import { stripes } from "../support/pictures.ts";
import { projectorGguf } from "../support/projectors.ts";
import { seededRandom } from "../support/random.ts";

const REQUESTS = Number(process.env.BERTH_TEST_ENGINE_SOAK ?? 160);
const CLIENTS = 8;
const [WINDOW, LONGEST_ANSWER] = [512, 120];
const EXACT = "-ctk f32 -ctv f32 -fa off --batch-size 64";
const projector = visionFolder ? { "mmproj-F32.gguf": projectorGguf("llava") } : {};

const REPOSITORIES = {
  plain: { "m-F32.gguf": tinyGguf(), ...projector },
  window: { "m-F32.gguf": tinyGemma4(), "mtp-m-F32.gguf": tinyGemma4Assistant(), ...projector },
  hybrid: { "m-F32.gguf": tinyQwen35("trunk"), "mtp-m-F32.gguf": tinyQwen35("head"), ...projector },
  convolution: { "m-F32.gguf": tinyGguf("hybrid") },
};
const nameOf = (kind) => `hf.co/acme/${kind}`;

async function daemonWith(box, flags, slots) {
  const daemon = await box.serve();
  for (const model of Object.keys(REPOSITORIES).map(nameOf)) {
    await box.ok(["pull", model]);
    const settings = {
      model,
      slots,
      keep_alive: "24h",
      "context-size": WINDOW,
      "raw-runtime-flags": `${EXACT} ${flags}`,
    };
    expect((await daemon.post("/engines/_configure?preload=false", settings)).status).toBe(202);
  }
  return daemon;
}

function prose(seed, length) {
  const random = seededRandom(seed);
  return Array.from({ length }, () => random.pick([..."abcdefgklmnopqrs"])).join("");
}

/** Conversations are paths in a small tree, so that they share prefixes of many lengths. */
function requestOf(random, kind) {
  const path = Array.from({ length: random.between(1, 3) }, () => random.between(0, 1));
  const messages = path.map((branch, depth) => ({
    role: "user",
    content: prose(2 * depth + branch, 60 + 25 * branch),
  }));
  if ("mmproj-F32.gguf" in REPOSITORIES[kind] && path.at(-1) === 1) {
    const url = `data:image/png;base64,${stripes(path.length).toString("base64")}`;
    messages.at(-1).content = [
      { type: "image_url", image_url: { url } },
      { type: "text", text: messages.at(-1).content },
    ];
  }
  // With three tokens to choose from, a random model repeats itself, and guesses are often right.
  const narrow = random.chance(0.6) ? { logit_bias: { 300: 50, 301: 50, 302: 50 } } : {};
  return { model: nameOf(kind), messages, ...narrow, temperature: 0, ignore_eos: true, logprobs: true };
}

async function answerOf(daemon, body, signal = AbortSignal.timeout(100_000)) {
  const answer = await (await daemon.post("/v1/chat/completions", body, { signal })).json();
  expect(answer.error).toBeUndefined();
  return { tokens: answer.choices[0].logprobs.content, timings: answer.timings };
}

/** Two tokens that were all but tied may come out either way, and what follows them cannot be compared. */
function expectAlike(actual, expected) {
  for (const [index, { token, logprob }] of actual.entries()) {
    expect(Math.abs(logprob - expected[index].logprob)).toBeLessThan(5 * ROUNDING);
    if (token !== expected[index].token) return;
  }
}

test(
  `${REQUESTS} requests with images, cancels, parking, restores and speculation each get the answer that they would alone`,
  async () => {
    const files = (paths) =>
      Object.fromEntries(Object.entries(paths).map(([name, path]) => [name, readFileSync(path)]));
    const repositories = Object.entries(REPOSITORIES).map(([kind, paths]) => [`acme/${kind}`, files(paths)]);
    await using hub = await startFakeHub(Object.fromEntries(repositories));
    await using busyBox = new Sandbox({ HF_ENDPOINT: hub.url, BERTH_THREADS: "1" });
    await using quietBox = new Sandbox({ HF_ENDPOINT: hub.url, BERTH_THREADS: "1" });
    const [busy, quiet] = await Promise.all([
      daemonWith(busyBox, "--kv-unified --cache-ram 1", 5),
      daemonWith(quietBox, "--spec-type none", 1),
    ]);

    const alone = new Map();
    const answerAlone = (body) => {
      const key = JSON.stringify(body);
      if (!alone.has(key))
        alone.set(key, answerOf(quiet, { ...body, max_tokens: LONGEST_ANSWER, cache_prompt: false }));
      return alone.get(key);
    };
    const seen = Object.fromEntries(
      Object.keys(REPOSITORIES).map((kind) => [kind, { drafted: 0, cached: 0 }]),
    );
    const kinds = Object.keys(REPOSITORIES);
    let sent = 0;
    async function client() {
      while (sent < REQUESTS) {
        const random = seededRandom(++sent);
        // All callers go to one model for a while, so that its pool overflows.
        const kind = kinds[Math.floor(sent / 40) % kinds.length];
        const body = requestOf(random, kind);
        const max_tokens = random.chance(0.3) ? LONGEST_ANSWER : random.between(1, 20);
        const sending = { ...body, max_tokens, cache_prompt: random.chance(0.9) };
        if (random.chance(0.15)) {
          const signal = AbortSignal.timeout(random.between(1, 80));
          await busy
            .post("/v1/chat/completions", { ...sending, stream: true }, { signal })
            .then((response) => response.text())
            .catch(() => {});
          continue;
        }
        const { tokens, timings } = await answerOf(busy, sending);
        expect(tokens).toHaveLength(max_tokens);
        expectAlike(tokens, (await answerAlone(body)).tokens);
        seen[kind].drafted += timings.draft_n ?? 0;
        seen[kind].cached += timings.cache_n;
      }
    }
    await Promise.all(Array.from({ length: CLIENTS }, client));

    for (const kind of kinds)
      expect([kind, seen[kind].drafted > 0, seen[kind].cached > 0]).toEqual([kind, true, true]);
    // Each model was loaded once, with its head, and nothing was lost on the way to the store.
    expect(busy.output.stderr.match(/Loaded /g)).toHaveLength(kinds.length);
    expect(busy.output.stderr).not.toMatch(/Prompt cache:|draft head|without a head/);
  },
  120_000 + 300 * REQUESTS,
);

test("a head that lies beside a model in its repository is pulled with it, and drafts unasked", async () => {
  const { hybrid } = REPOSITORIES;
  await using hub = await startFakeHub({
    "acme/hybrid": Object.fromEntries(
      ["m-F32.gguf", "mtp-m-F32.gguf"].map((name) => [name, readFileSync(hybrid[name])]),
    ),
  });
  await using box = new Sandbox({ HF_ENDPOINT: hub.url, BERTH_CONTEXT_SIZE: "512" });
  const daemon = await box.serve();
  await box.ok(["pull", nameOf("hybrid")]);
  // Nothing repeats in so short a text, so lookup has nothing to offer.
  const body = { model: nameOf("hybrid"), prompt: "a", max_tokens: 8, temperature: 0, ignore_eos: true };
  expect((await (await daemon.post("/v1/completions", body)).json()).timings.draft_n).toBeGreaterThan(0);
});
