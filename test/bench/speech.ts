// Speech to text against whisper.cpp's server, and how it grows with the audio. Linux only.
// `npm run build && npx bun test/bench/speech.ts [--peer PATH/whisper-server] [--threads N] [--rounds N]`
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { ROOT, Sandbox, until } from "../support/berth.ts";
import { hubModel } from "../support/hub-models.ts";
import { freePort } from "../support/ports.ts";
import { convertedWhisper, encode, speak, wordErrorRate } from "../support/speech.ts";

const SENTENCE = "Please call me tomorrow morning if you have any questions.";
const TALK =
  `Good morning, everyone. Thank you for coming to the meeting. Today we will talk about the new project, and
about what we learned last year. The first part of the work is almost done. We still need more people to help with the
second part. ${SENTENCE} The weather has been very good this week, so we can have lunch outside. After lunch, we will
look at the numbers for the last three months. Many of our customers have asked for a better way to pay. I think that we
should try to answer them before the end of the summer. There is a new office in the city, close to the train station.
It has room for about thirty people, and a small kitchen. Let me know if you would like to work there.`.replaceAll(
    "\n",
    " ",
  );

const { values: flags } = parseArgs({
  options: {
    peer: { type: "string", default: Bun.which("whisper-server") ?? "" },
    threads: { type: "string", default: String(Math.min(8, availableParallelism())) },
    rounds: { type: "string", default: "3" },
  },
});
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const MIB = 1024 ** 2;
let hasMissed = false;
const verdict = (holds) => {
  hasMissed ||= !holds;
  return holds ? "holds" : "MISSED";
};

await using box = new Sandbox({ BERTH_THREADS: flags.threads });
box.command = [join(ROOT, "dist/berth")];
const at = (name) => join(box.directory, name);

/** The least bytes for its duration that audio usually has uncompressed, and so the hardest on the memory target. */
function recording(name, text, times = 1) {
  const input = ["-stream_loop", `${times - 1}`, "-i", speak(at("spoken.wav"), text)];
  encode(box.directory, input, { [name]: "-ar 16000" });
  const { size } = statSync(at(name));
  return { path: at(name), text: `${text} `.repeat(times), size, seconds: size / 32_000 };
}

/** Both sides decode greedily, in a known language, with segment times. */
async function timed(url, { path, text }) {
  const body = new FormData();
  for (const field of Object.entries({ model: "whisper", language: "en", response_format: "srt" }))
    body.set(...field);
  body.set("file", Bun.file(path));
  const startedAt = performance.now();
  const response = await fetch(url, { method: "POST", body });
  const subtitles = await response.text();
  if (!response.ok) throw new Error(subtitles);
  const seconds = (performance.now() - startedAt) / 1000;
  return { seconds, errors: wordErrorRate(text, subtitles.replace(/^\d+\n.*-->.*$/gm, "")) };
}

async function compare(berthUrl, recordings) {
  const weights = convertedWhisper(box.home);
  const port = await freePort();
  const options = [
    "-m",
    weights,
    "-t",
    flags.threads,
    "-bs",
    "1",
    "-bo",
    "1",
    "--host",
    "127.0.0.1",
    "--port",
    `${port}`,
  ];
  await using _peer = Bun.spawn([flags.peer, ...options], {
    stdout: "ignore",
    stderr: Bun.file(at("peer.log")),
  });
  await until(
    () =>
      fetch(`http://127.0.0.1:${port}/health`).then(
        ({ ok }) => ok,
        () => false,
      ),
    "whisper-server",
  );
  const urls = [berthUrl, `http://127.0.0.1:${port}/inference`];
  await timed(urls[1], recordings[0]);
  if (!/(AVX2|NEON) = 1/.test(readFileSync(at("peer.log"), "utf8")))
    throw new Error(
      "This whisper-server was built without AVX2 or NEON, and is no fair peer. Build one from source.",
    );

  console.log("| Audio | Berth | whisper.cpp | Speed | Words wrong |\n| --- | --- | --- | --- | --- |");
  for (const audio of recordings) {
    const rounds = [];
    while (rounds.length < Number(flags.rounds))
      rounds.push([await timed(urls[0], audio), await timed(urls[1], audio)]);
    const [ours, theirs] = [0, 1].map((side) => median(rounds.map((round) => round[side].seconds)));
    const errors = rounds[0].map(({ errors }) => `${Math.round(errors * 100)}%`).join(", ");
    const speed = `${(theirs / ours).toFixed(2)}× (1.0× ${verdict(ours <= theirs)})`;
    console.log(
      `| ${Math.round(audio.seconds)} s | ${ours.toFixed(2)} s | ${theirs.toFixed(2)} s | ${speed} | ${errors} |`,
    );
  }
}

/** The time of one request, and the peak memory of the daemon and the worker during it. */
async function cost(url, pids, audio) {
  for (const pid of pids) writeFileSync(`/proc/${pid}/clear_refs`, "5");
  const { seconds } = await timed(url, audio);
  const peakOf = (pid) =>
    1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]);
  return { seconds, bytes: pids.reduce((sum, pid) => sum + peakOf(pid), 0) };
}

const [sentence, talk] = [recording("sentence.wav", SENTENCE), recording("talk.wav", TALK)];
const [usual, tenfold] = [recording("usual.wav", TALK, 2), recording("tenfold.wav", TALK, 20)];
await box.ok(["package", "--safetensors-dir", await hubModel("openai/whisper-tiny"), "whisper"]);
const daemon = await box.serve();
const url = `${daemon.url}/v1/audio/transcriptions`;
await timed(url, talk);

if (flags.peer) await compare(url, [sentence, talk]);
else console.log("No comparison: put whisper-server on the PATH, or give --peer.");

const pids = [daemon.pid, (await daemon.get("/engines/ps"))[0].pid];
const [small, large] = [await cost(url, pids, usual), await cost(url, pids, tenfold)];
const [ratio, growth, moreAudio] = [
  large.seconds / small.seconds,
  large.bytes - small.bytes,
  tenfold.size - usual.size,
];
console.log(
  `\n${Math.round(usual.seconds)} s and ${Math.round(tenfold.seconds)} s of audio take ${small.seconds.toFixed(1)} s and ` +
    `${large.seconds.toFixed(1)} s: ${ratio.toFixed(1)}× (12× ${verdict(ratio <= 12)}).\n` +
    `Peak memory goes from ${Math.round(small.bytes / MIB)} to ${Math.round(large.bytes / MIB)} MiB, ` +
    `for ${Math.round(moreAudio / MIB)} MiB more audio (${verdict(growth <= moreAudio)}).`,
);
process.exitCode = Number(hasMissed);
