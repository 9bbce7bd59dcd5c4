// A backend with no model behind it, for faults and for timing that a real engine cannot be made to show.
// Its model is one JSON file of traits, and each prompt is a list of orders such as "say:hi wait:50".
import { spawn } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const traitsOf = (model) => JSON.parse(readFileSync(join(model.directory, "traits.json"), "utf8"));

const FAULTS = {
  throw: () => Promise.reject(new Error("the puppet's string broke")),
  exit: () => {
    console.error("last words of the puppet");
    process.exit(3);
  },
  hang: () => new Promise(() => {}),
  spin: () => {
    while (true);
  },
};

async function* obey(order, value, request, context, signal) {
  if (order === "say") yield value;
  if (order === "wait") await sleep(Number(value), undefined, { signal });
  if (order === "until") while (!existsSync(value)) await sleep(10, undefined, { signal });
  if (order === "child") yield String(spawn("/bin/sleep", ["600"], { stdio: "ignore" }).pid);
  if (order === "fault") await FAULTS[value]();
  if (order === "report") {
    const { contextSize, slots, threads, options } = context;
    yield JSON.stringify({
      pid: process.pid,
      env: process.env,
      request,
      contextSize,
      slots,
      threads,
      options,
    });
  }
}

export default {
  apiVersion: 1,
  name: "puppet",
  description: "Does as its prompt says",
  formats: [{ name: "puppet" }],
  options: {
    colour: {
      type: "string",
      description: "A colour",
      choices: ["red", "blue"],
      default: "red",
      flags: ["--colour"],
    },
    logFile: { type: "string", description: "A path", flags: ["--log-file"], trusted: true },
  },
  describe: async () => ({ capabilities: ["generate"], contextLength: 131072 }),
  async estimate({ model }) {
    const { fixedBytes = 1, bytesPerToken = 0 } = traitsOf(model);
    return { fixedBytes, bytesPerToken, placement: "ram" };
  },
  async load(context) {
    const { loadMs = 0, loadFault, fallback } = traitsOf(context.model);
    if (fallback) context.onFallback(fallback);
    await sleep(loadMs);
    await FAULTS[loadFault]?.();
    return {
      settings: ["temperature", "topP", "minP", "stop"],
      async *generate(request, signal) {
        yield { type: "start" };
        for (const word of request.input.messages.at(-1).content[0].text.split(" ")) {
          const [order, value] = word.split(":");
          for await (const delta of obey(order, value, request, context, signal))
            yield { type: "text", delta };
        }
        yield {
          type: "finish",
          reason: "stop",
          usage: { promptTokens: 10, cachedTokens: 4, completionTokens: 2 },
        };
      },
    };
  },
};
