// llama-server, the program that Berth's engine is compared with.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { freePort } from "./ports.ts";

/** Starts it on loopback, and returns once the model is loaded. */
export async function startPeer(program: string, model: string, flags: (string | number)[] = [], env = {}) {
  const port = await freePort();
  const words = ["-m", model, "--host", "127.0.0.1", "--port", port, ...flags].map(String);
  const child = spawn(program, words, {
    env: { ...process.env, ...env },
    stdio: ["ignore", "ignore", "pipe"],
  });
  let log = "";
  child.stderr.on("data", (chunk) => {
    log = (log + chunk).slice(-2000);
  });
  await once(child, "spawn");
  const closed = once(child, "close");
  const kill = () => child.kill("SIGKILL");
  process.on("exit", kill);
  const stop = async () => {
    process.off("exit", kill);
    kill();
    await closed;
  };

  const url = `http://127.0.0.1:${port}`;
  while (!(await fetch(`${url}/health`).catch(() => undefined))?.ok) {
    if (child.exitCode !== null || child.signalCode !== null) throw new Error(`${program} exited:\n${log}`);
    await Bun.sleep(10);
  }
  const post = async (path: string, body: unknown) =>
    (await fetch(url + path, { method: "POST", body: JSON.stringify(body) })).json();
  return { url, post, stop, [Symbol.asyncDispose]: stop };
}
