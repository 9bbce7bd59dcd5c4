// Times the host's side of decoding, on a simulated card that works at an assumed pace, and a draft head on the CPU.
// docs/performance.md has the method.
import { join } from "node:path";
import { parseArgs } from "node:util";
import { ROOT, Sandbox } from "../support/berth.ts";
import { CountingMachine } from "../support/counting-gpu.ts";
import { writeScriptedHybrid } from "../support/head-models.ts";
import { builtAgainstLlamaCpp } from "../support/llama-cpp-programs.ts";
import { startPeer } from "../support/peer.ts";
import { sparseGguf, storeSparse, writeSparse } from "../support/sparse-models.ts";
import { figure, median, printRow, verdictOf } from "./report.ts";
import { MODEL, streamChat } from "./servers.ts";

/** Roughly a fast consumer card's. */
const PACES = { "qwen3-8b": { stepMs: 6, tokenMs: 0.09 }, "qwen3.5-4b": { stepMs: 4, tokenMs: 0.06 } };
const QWEN35_0_8B = {
  ...{ layers: 24, width: 1024, feedForward: 3584, heads: [8, 2, 256], context: 4096, vocabulary: 32_000 },
  deltaNet: { conv_kernel: 4, inner_size: 2048, state_size: 128, time_step_rank: 16, group_count: 16 },
};
const ROWS = [...Object.keys(PACES), "head"];

const text = { type: "string" } as const;
const { values } = parseArgs({
  options: { peer: text, rows: text, rounds: text, source: { type: "boolean" } },
});
const rows = values.rows?.split(",") ?? ROWS;
const rounds = Number(values.rounds ?? 3);
if (!values.peer || !rows.every((row) => ROWS.includes(row))) {
  console.error(
    `Usage: npm run bench:card -- --peer LLAMA_SERVER [--rows ${ROWS.join(",")}] [--rounds N] [--source]`,
  );
  process.exit(2);
}
const built = (box) => Object.assign(box, values.source ? {} : { command: [join(ROOT, "dist/berth")] });

let asked = 0;
async function together(url, count, settings) {
  const ask = () =>
    streamChat(url, [{ role: "user", content: `${++asked}: write` }], {
      ignore_eos: true,
      seed: asked,
      ...settings,
    });
  const startedAt = performance.now();
  const answers = await Promise.all(Array.from({ length: count }, ask));
  const tokens = answers.reduce((sum, { usage }) => sum + usage.completion_tokens, 0);
  return { answers, tokens, rate: (1000 * tokens) / (performance.now() - startedAt) };
}

/** The medians of some rounds of that many streams, after one that warms up and leaves the slots used. */
async function onCard(box, url, streams) {
  const samples = [];
  for (let round = 0; round <= rounds; round++) {
    box.graphs();
    const { tokens, rate } = await together(url, streams, {
      temperature: 0.8,
      max_tokens: streams > 4 ? 128 : 256,
    });
    const graphs = box.graphs();
    if (graphs.length === 0) throw new Error(`The server at ${url} did not use the simulated card.`);
    const busyMs = graphs.reduce((sum, { costMs }) => sum + costMs, 0);
    const spanMs = graphs.at(-1).startMs + graphs.at(-1).costMs - graphs[0].startMs;
    if (round > 0) samples.push({ rate, busy: (100 * busyMs) / spanMs, perGraph: tokens / graphs.length });
  }
  return Object.fromEntries(
    Object.keys(samples[0]).map((key) => [key, median(samples.map((one) => one[key]))]),
  );
}

async function pacedRows(name) {
  await using box = built(new CountingMachine("a 48 GB card"));
  box.pace(PACES[name]);
  const gguf = sparseGguf(name);
  await storeSparse(box.home, MODEL, gguf);
  const daemon = await box.serve();
  const ours = {};
  for (const streams of [1, 4, 32]) ours[streams] = await onCard(box, daemon.url, streams);
  await daemon.stop();

  const theirs = {};
  // Linked to no ggml, the card uses the one that the peer has. A peer with a built-in CPU looks for it only when named.
  const card = builtAgainstLlamaCpp("counting-gpu.cpp", [], ["-shared", "-fPIC"]);
  const path = writeSparse(join(box.directory, "model.gguf"), gguf);
  for (const [flags, counts] of [
    [[], [1, 4]],
    [["-np", 32], [32]],
  ]) {
    await using peer = await startPeer(values.peer, path, ["--device", "Count0", ...flags], {
      ...box.env,
      GGML_BACKEND_PATH: card,
    });
    for (const streams of counts) theirs[streams] = await onCard(box, peer.url, streams);
  }
  const row = (label, streams, key, unit, target) => {
    const [own, other] = [ours[streams][key], theirs[streams][key]];
    printRow(`${name}: ${label}`, figure(own) + unit, figure(other) + unit, verdictOf(own, target, unit));
  };
  row("busy with one stream", 1, "busy", "%", 85);
  row("busy with four streams", 4, "busy", "%", 70);
  row("tokens for each graph, four streams", 4, "perGraph", "", 3.8);
  row("tokens for each graph, 32 streams", 32, "perGraph", "", 24);
  rateRow(`${name}: 32 streams, against \`-np 32\``, ours[32].rate, theirs[32].rate, 1);
}

function rateRow(label, own, other, target) {
  const verdict = `${(own / other).toFixed(2)}×; ${verdictOf(own / other, target, "×")}`;
  printRow(label, `${figure(own)} tokens/s`, `${figure(other)} tokens/s`, verdict);
}

/** Asks two servers in turn, and gives each one's median rate and tokens for each pass. */
async function inTurn(...urls) {
  const samples = urls.map(() => []);
  for (let round = 0; round <= rounds; round++) {
    for (const [index, url] of urls.entries()) {
      const { answers, tokens } = await together(url, 1, { max_tokens: 192 });
      const [{ firstAt, endedAt, timings }] = answers;
      const perPass = tokens / (tokens - (timings.draft_n_accepted ?? 0));
      if (round > 0) samples[index].push({ perPass, rate: (1000 * (tokens - 1)) / (endedAt - firstAt) });
    }
  }
  return samples.map((all) => ({
    rate: median(all.map(({ rate }) => rate)),
    perPass: median(all.map(({ perPass }) => perPass)),
  }));
}

async function scripted(accuracy, flags = []) {
  const box = built(new Sandbox());
  const path = writeScriptedHybrid(join(box.directory, "model.gguf"), QWEN35_0_8B, accuracy);
  await box.ok(["package", "--gguf", path, MODEL]);
  if (flags.length > 0) await box.ok(["configure", MODEL, "--", ...flags]);
  return { path, url: (await box.serve()).url, [Symbol.asyncDispose]: () => box.dispose() };
}

async function headRows() {
  {
    await using berth = await scripted(0.75);
    await using peer = await startPeer(values.peer, berth.path, ["--spec-type", "draft-mtp"]);
    const [ours, theirs] = await inTurn(berth.url, peer.url);
    const label = "A head that is right 3 times in 4";
    printRow(
      `${label}: tokens for each pass`,
      figure(ours.perPass),
      figure(theirs.perPass),
      verdictOf(ours.perPass, 2.2, ""),
    );
    rateRow(`${label}, against the peer's MTP`, ours.rate, theirs.rate, 1);
  }
  await using wrong = await scripted(0);
  await using plain = await scripted(0, ["--spec-type", "none"]);
  const [on, off] = await inTurn(wrong.url, plain.url);
  rateRow("A head that is always wrong, against Berth with no speculation", on.rate, off.rate, 0.95);
}

printRow("Work", "Berth", "llama-server", "Target");
printRow(...new Array(4).fill("---"));
for (const row of rows) await (row === "head" ? headRows() : pacedRows(row));
