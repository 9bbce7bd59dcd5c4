import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { copyFileSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { apiClients } from "../support/api-clients.ts";
import { ROOT, Sandbox, until } from "../support/berth.ts";
import { startFakeHub } from "../support/fake-hub.ts";
import { sampleGguf } from "../support/gguf-writer.ts";
import { hubModel } from "../support/hub-models.ts";
import { convertedWhisper, encode, NEEDS_SPEECH, speak, wordErrorRate } from "../support/speech.ts";
import { openTerminal } from "../support/terminal.ts";

const model = "hf.co/openai/whisper-tiny";
const FIRST = "Good morning everyone. Thank you for coming to the meeting.";
const SECOND = "Please call me tomorrow morning if you have any questions.";
/** The smallest Whisper mishears a word of a synthetic voice now and then. */
const expectHeard = (said, heard) =>
  expect([heard, wordErrorRate(said, heard) <= 0.2]).toEqual([heard, true]);

// Threads wait for each other by spinning, which is very slow on a busy machine.
const box = new Sandbox({ BERTH_THREADS: "1" });
const at = (name) => join(box.directory, name);
let daemon, hub, audio;

const upload = (name) => new File([readFileSync(at(name))], name);
const transcribe = (name, more = {}) => audio.transcriptions.create({ model, file: upload(name), ...more });
const refusal = (name, more) =>
  transcribe(name, more).then(JSON.stringify, ({ status, error }) => `${status} ${error?.message}`);

beforeAll(async () => {
  const folder = await hubModel("openai/whisper-tiny");
  const files = Object.fromEntries(
    readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]),
  );
  hub = await startFakeHub({ "openai/whisper-tiny": files });
  // The PATH starts empty, so nothing but Berth decodes or converts.
  Object.assign(box.env, { HF_ENDPOINT: hub.url, PATH: at("bin"), TMPDIR: at("tmp") });
  for (const name of ["bin", "tmp"]) mkdirSync(at(name));
  daemon = await box.serve();
  audio = apiClients(daemon.url).openai.audio;
  await box.ok(["pull", model]);
});
afterAll(async () => {
  await hub?.stop();
  await box.dispose();
});

test("a Whisper checkpoint is converted, confined, and keeps to the contract", async () => {
  await box.ok(["run", "--detach", model]);
  const [loaded] = await daemon.get("/engines/ps");
  expect(loaded).toMatchObject({ backend_name: "transcribe.cpp", mode: "transcription" });
  expect(await box.ok(["plugin", "test", "transcribe.cpp", "--model", model])).toContain(
    "hears nothing in silence",
  );
  const chat = await daemon.post("/v1/chat/completions", {
    model,
    messages: [{ role: "user", content: "Hi" }],
  });
  expect(await chat.text()).toContain("It offers: transcribe");
});

test("a GGUF file goes to the speech engine by its architecture, and a broken one is told so", async () => {
  writeFileSync(at("broken.gguf"), sampleGguf({ metadata: { "general.architecture": "parakeet" } }));
  const { stderr } = await box.run(["run", "--detach", "broken.gguf"]);
  expect(stderr).toContain("transcribe.cpp cannot load the model");
});

test("a body that is no form with a file is refused, and can name no path", async () => {
  const post = async (body, headers) => {
    const response = await fetch(`${daemon.url}/v1/audio/transcriptions`, { method: "POST", body, headers });
    return `${response.status} ${(await response.json()).error.message}`;
  };
  const form = (...fields) => {
    const data = new FormData();
    for (const [name, value] of [["model", model], ...fields]) data.append(name, value);
    return data;
  };
  const file = new File(["Not audio"], "notes.mp3");
  expect(await post(JSON.stringify({ model }))).toMatch(/^400 .*multipart/);
  expect(await post(form())).toMatch(/^400 .*file is required/);
  expect(await post(form(["file", at("bin")], ["file[path]", at("bin")]))).toMatch(/^400 .*must be a file/);
  expect(await post(form(["file", file], ["file", file]))).toMatch(/^400 .*more than one file/);
  expect(await post(form(["file", file], ["temperature", "warm"]))).toMatch(/^400 .*temperature/);
  expect(await post(form(["file", file]))).toMatch(/^400 Cannot read the audio in notes.mp3/);
  const whole = new Response(form(["file", new File([Buffer.alloc(9000)], "a.wav")]));
  const type = { "content-type": whole.headers.get("content-type") };
  expect(await post((await whole.bytes()).subarray(0, 5000), type)).toMatch(/^400 .*not valid multipart/);
});

describe.skipIf(NEEDS_SPEECH !== "")(`generated speech${NEEDS_SPEECH}`, () => {
  const CONTAINERS = {
    "a.wav": "-ar 44100 -ac 2 -c:a pcm_s24le",
    "a.mp3": "",
    "a.flac": "",
    "vorbis.ogg": "-c:a libvorbis",
    "opus.ogg": "-c:a libopus",
    "a.webm": "-c:a libopus -live 1",
  };

  beforeAll(() => {
    const [first, second] = [speak(at("first.wav"), FIRST), speak(at("second.wav"), SECOND)];
    encode(box.directory, ["-i", first], { ...CONTAINERS, "a.m4a": "" });
    const late = "[0]adelay=3000,apad=whole_dur=40[a];[a][1]concat=v=0:a=1";
    encode(box.directory, ["-i", first, "-i", second, "-filter_complex", late], { "two.wav": "" });
    encode(box.directory, ["-f", "lavfi", "-i", "anoisesrc=d=20:c=pink:r=16000:a=0.2:s=1"], {
      "noise.wav": "",
    });
    speak(at("spanish.wav"), "Muchas gracias.", "es");
  });

  test.each(Object.keys(CONTAINERS))("%s is written down", async (name) => {
    expectHeard(FIRST, (await transcribe(name)).text);
  });

  test("m4a is refused with what to do, until there is an ffmpeg", async () => {
    if (process.platform !== "darwin")
      expect(await refusal("a.m4a")).toMatch(/^400 .*\(aac\)\. Convert it to wav.*install ffmpeg/);
    symlinkSync(Bun.which("ffmpeg"), at("bin/ffmpeg"));
    await daemon.post("/engines/unload", { all: true });
    expectHeard(FIRST, await transcribe("a.m4a", { response_format: "text" }));
  });

  test("segments are timed across a long pause, in which nothing is heard", async () => {
    const { text, language, duration, segments } = await transcribe("two.wav", {
      response_format: "verbose_json",
    });
    expectHeard(`${FIRST} ${SECOND}`, text);
    expect([language, Math.round(duration)]).toEqual(["english", 44]);
    const [early, late] = [segments.filter(({ end }) => end < 9), segments.filter(({ start }) => start > 39)];
    expect([...early, ...late]).toEqual(segments);
    expect(early[0].start).toBeWithin(2.4, 3.3);
    expectHeard(SECOND, late.map((segment) => segment.text).join(""));
    expect(await transcribe("noise.wav")).toEqual({ text: "", usage: { type: "duration", seconds: 20 } });
  });

  test("a stream's deltas add up to its text", async () => {
    const events = await Array.fromAsync(await transcribe("two.wav", { stream: true, language: "en-US" }));
    expect(events.map(({ type }) => type.split(".").at(-1))).toEqual(["delta", "delta", "done"]);
    expect(events[0].delta + events[1].delta).toBe(events[2].text);
    expectHeard(SECOND, events[1].delta);
  });

  test("the prompt, the language and translation each change what is written", async () => {
    expect(
      (await transcribe("first.wav", { prompt: "GOOD EVENING EVERYONE. THANK YOU FOR WAITING." })).text,
    ).toMatch(/^GOOD MORNING/);
    expectHeard("Muchas gracias", (await transcribe("spanish.wav", { language: "es" })).text);
    const { text } = await audio.translations.create({ model, file: upload("spanish.wav"), language: "es" });
    expect(text).toMatch(/^Thank/);
  });

  test("what the model cannot do is refused by name", async () => {
    const words = { response_format: "verbose_json", timestamp_granularities: ["word"] };
    expect(await refusal("first.wav", words)).toMatch(/^400 .*does not support word timestamps/);
    expect(await refusal("first.wav", { language: "tlh" })).toMatch(
      /^400 .*does not know the language "tlh"/,
    );
    expect(await refusal("first.wav", { include: ["logprobs"] })).toMatch(/^400 .*does not support include/);
  });

  test("run takes whisper.cpp's file, and prints the text under a bar, which it erases", async () => {
    copyFileSync(convertedWhisper(box.home), at("ggml-tiny.bin"));
    await using terminal = openTerminal(box, ["run", "ggml-tiny.bin", "@two.wav"]);
    await terminal.see(/Transcribing two.wav .* \d+%/);
    expect(await terminal.child.exited).toBe(0);
    await until(() => !terminal.text().includes("Transcribing"));
    expectHeard(`${FIRST} ${SECOND}`, terminal.text());
    expect((await box.run(["run", model, "Hello"])).stderr).toContain("Give it audio");
  });

  test("the plugin in docs/plugins.md serves its task", async () => {
    const page = readFileSync(join(ROOT, "docs/plugins.md"), "utf8");
    const code = page.split("```").find((block) => block.includes("async *transcribe"));
    mkdirSync(at("relay/model"), { recursive: true });
    writeFileSync(
      at("relay/plugin.ts"),
      code.replace(/^ts/, "").replace("http://127.0.0.1:8000", daemon.url).replace("whisper-1", model),
    );
    writeFileSync(at("relay/model/note"), "The weights are elsewhere.");
    await box.ok(["plugin", "add", "relay"]);
    await box.ok(["package", "--dir", "relay/model", "--model-format", "speech-relay", "relayed"]);
    const subtitles = await transcribe("first.wav", { model: "relayed", response_format: "srt" });
    expect(subtitles).toMatch(/^1\n00:00:00,000 --> 00:00:0\d,\d{3}\nGood morning/);
    expect(await refusal("first.wav", { model: "relayed", prompt: "Hi" })).toMatch(/does not support prompt/);
  });

  test("no upload is left on the disk, even by a client that leaves in mid-stream", async () => {
    encode(box.directory, ["-stream_loop", "40", "-i", at("two.wav")], { "long.wav": "-c copy" });
    for await (const _ of await transcribe("long.wav", { stream: true })) break;
    await until(() => daemon.output.stderr.includes("/v1/audio/transcriptions 499"));
    await until(
      () =>
        !readdirSync(at("tmp"), { recursive: true }).some((name) =>
          /berth-upload-|[\da-f-]{36}$|audio-/.test(name),
        ),
    );
  });
});
