import { BerthError } from "../../../spec/errors.ts";
import type { InstallEvent } from "../../api/runner/backend-routes.ts";
import { defineCommand } from "../command.ts";
import { notice, print } from "../output.ts";

export default defineCommand({
  usage: "BACKEND",
  details:
    "Installs a pinned version into Berth's own folder, from the package index that pip or uv is set to use. It is safe to interrupt and to repeat. For llama.cpp, which is built in, it adds CUDA.",
  examples: ["berth backend install vllm", "berth backend install llama.cpp"],
  flags: { quiet: { type: "boolean", short: "q", description: "Show no progress" } },
  async run({ args: [backend = ""], flags, connect, interrupt }) {
    const client = await connect();
    const call = { json: { backend }, headers: { accept: "application/x-ndjson" }, signal: interrupt() };
    for await (const line of client.lines("POST", "/engines/install-backend", call)) {
      const event = JSON.parse(line) as InstallEvent;
      if (event.type === "error") throw new BerthError(event.code, event.message);
      if (event.type === "success") return print(`Installed ${backend} ${event.version ?? ""}`.trim());
      if (!flags.quiet) notice(event.message);
    }
    call.signal.throwIfAborted();
    throw new BerthError(
      "engine_failed",
      `The install broke off. Run "berth backend install ${backend}" again.`,
    );
  },
});
