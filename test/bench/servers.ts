// The two servers of the inference benchmark, behind one interface.
import { execFileSync } from "node:child_process";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createParser } from "eventsource-parser";
import { ROOT, Sandbox, until } from "../support/berth.ts";
import { startPeer } from "../support/peer.ts";

export const MODEL = "bench";
/** Time for a daemon to start its spare worker. */
const WARM_UP_MS = 1500;

export interface Setup {
  model: string;
  projector?: string;
  /** What the peer has switched on, beyond its defaults. */
  peerFlags?: string[];
  /** Whether the peer's slot is saved before it stops and restored after it starts, as a careful user would. */
  savesSlots?: boolean;
}

/** Streams one chat answer. The times are on the client's clock, in milliseconds. */
export async function streamChat(url: string, messages, settings = {}) {
  const body = {
    model: MODEL,
    messages,
    stream: true,
    stream_options: { include_usage: true },
    temperature: 0,
    ...settings,
  };
  const answer = {
    sentAt: performance.now(),
    firstAt: 0,
    endedAt: 0,
    text: "",
    usage: undefined,
    timings: undefined,
  };
  const response = await fetch(`${url}/v1/chat/completions`, {
    method: "POST",
    body: JSON.stringify(body),
    timeout: false,
    // llama-server closes a connection after a stream without saying so.
    keepalive: false,
  });
  if (!response.ok) throw new Error(`${url} answered ${response.status}: ${await response.text()}`);
  const parser = createParser({
    onEvent({ data }) {
      if (data === "[DONE]") return;
      const { choices, usage, timings, error } = JSON.parse(data);
      if (error) throw new Error(`${url} failed: ${error.message}`);
      answer.text += choices[0]?.delta.content ?? "";
      if (answer.text !== "") answer.firstAt ||= performance.now();
      answer.usage = usage ?? answer.usage;
      answer.timings = timings ?? answer.timings;
    },
  });
  for await (const text of response.body.pipeThrough(new TextDecoderStream())) parser.feed(text);
  answer.endedAt = performance.now();
  if (answer.firstAt === 0) throw new Error(`${url} gave an empty answer.`);
  return answer;
}

export async function embed(url: string, input: string[]) {
  const response = await fetch(`${url}/v1/embeddings`, {
    method: "POST",
    body: JSON.stringify({ model: MODEL, input }),
    keepalive: false,
  });
  const { data, error } = await response.json();
  if (data?.length !== input.length) throw new Error(`${url} failed: ${error?.message}`);
}

export function peerServer(
  program: string,
  { model, projector, peerFlags = [], savesSlots }: Setup,
  flags: string[],
) {
  const slots = mkdtempSync(join(tmpdir(), "berth-bench-"));
  const own = [
    ...(projector ? ["--mmproj", projector] : []),
    ...(savesSlots ? ["--slot-save-path", slots] : []),
  ];
  const slot = async (action) => {
    const { error } = await running.post(`/slots/0?action=${action}`, { filename: "slot" });
    if (error) throw new Error(`llama-server could not ${action} its slot: ${error.message}`);
  };
  let running: Awaited<ReturnType<typeof startPeer>> | undefined;
  const server = {
    /** Whether a prompt can outlive it. */
    keepsPrompts: savesSlots,
    async start() {
      if (running) return running.url;
      running = await startPeer(program, model, [...flags, ...own, ...peerFlags]);
      if (existsSync(join(slots, "slot"))) await slot("restore");
      return running.url;
    },
    async stop() {
      if (running && savesSlots) await slot("save");
      await running?.stop();
      running = undefined;
    },
    /** It has no way to run without its model. */
    unload: () => server.stop(),
    async dispose() {
      await running?.stop();
      rmSync(slots, { recursive: true, force: true });
    },
  };
  return server;
}

export async function berthServer({ model, projector }: Setup, flags: string[]) {
  const sandbox = new Sandbox();
  sandbox.command = [join(ROOT, "dist/berth")];
  await sandbox.ok(["package", "--gguf", model, ...(projector ? ["--mmproj", projector] : []), MODEL]);
  if (flags.length > 0) await sandbox.ok(["configure", MODEL, "--", ...flags]);
  let daemon: Awaited<ReturnType<Sandbox["serve"]>> | undefined;
  const server = {
    keepsPrompts: true,
    async start() {
      daemon ??= await sandbox.serve();
      return daemon.url;
    },
    async stop() {
      await daemon?.stop();
      daemon = undefined;
    },
    async unload() {
      await server.start();
      await daemon.post("/engines/unload", { all: true });
      await until(async () => (await daemon.get("/engines/ps")).length === 0, "the model to unload");
      await Bun.sleep(WARM_UP_MS);
    },
    residentMebibytes() {
      const table = execFileSync("ps", ["-A", "-o", "pid=,ppid=,rss="], { encoding: "utf8" });
      const processes = table
        .trim()
        .split("\n")
        .map((line) => line.trim().split(/\s+/).map(Number));
      const total = (column) =>
        processes.reduce((sum, row) => sum + (row[column] === daemon.pid ? row[2] / 1024 : 0), 0);
      return { daemon: total(0), workers: total(1) };
    },
    dispose: () => sandbox.dispose(),
  };
  return server;
}
