// A stand-in for an engine's server. It listens where its arguments say, and the last words of a prompt
// choose a fault.
import { writeFileSync } from "node:fs";

const args = process.argv.slice(2);
const after = (flag) => (args.includes(flag) ? args[args.indexOf(flag) + 1] : undefined);
const state = { pid: process.pid, cwd: process.cwd(), args, env: process.env, bodies: [], left: 0 };
const record = () =>
  process.env.STAND_IN_RECORD && writeFileSync(process.env.STAND_IN_RECORD, JSON.stringify(state));
record();

if (process.env.STAND_IN_LOG) {
  console.error(process.env.STAND_IN_LOG);
  process.exit(3);
}

const event = (data) => `data: ${JSON.stringify(data)}\n\n`;

async function* answer(prompt, signal) {
  yield event({ choices: [{ delta: { content: "Hé" } }] });
  await Bun.sleep(20);
  if (prompt.endsWith("crash")) {
    console.error("RuntimeError: the device fell over");
    process.exit(4);
  }
  if (prompt.endsWith("break off")) return;
  while (prompt.endsWith("go on") && !signal.aborted) await Bun.sleep(10);
  yield event({ choices: [{ delta: { content: "llo" }, finish_reason: "stop" }] });
  yield event({ choices: [], usage: { prompt_tokens: 3, completion_tokens: 2 } });
  yield "data: [DONE]\n\n";
}

const unix = args.find((word) => word.endsWith(".sock"));
Bun.serve({
  ...(unix ? { unix } : { hostname: "127.0.0.1", port: Number(after("--port")) }),
  async fetch(request) {
    const path = new URL(request.url).pathname;
    if (path === "/health") return new Response("", { status: process.env.STAND_IN_NEVER_READY ? 503 : 200 });
    if (path === "/state") return Response.json(state);
    if (path === "/props") return Response.json({ default_generation_settings: { n_ctx: 4096 } });
    if (path === "/tokenize") return Response.json({ tokens: [1, 2, 3] });
    if (path === "/apply-template") return Response.json({ prompt: "rendered" });
    if (path !== "/v1/chat/completions") return new Response("Not Found", { status: 404 });
    const body = await request.json();
    state.bodies.push(body);
    record();
    const prompt = String(body.messages.at(-1).content);
    if (prompt.endsWith("refuse"))
      return Response.json({ error: { message: "no such role" } }, { status: 400 });
    request.signal.addEventListener("abort", () => prompt.endsWith("go on") && state.left++);
    return new Response(
      ReadableStream.from(answer(prompt, request.signal)).pipeThrough(new TextEncoderStream()),
    );
  },
});
