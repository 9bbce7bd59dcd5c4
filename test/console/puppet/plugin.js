// A backend that says what it is told, for what no small real model does on cue: reason, draw, stall or fail.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

/** One teal pixel. */
export const PNG =
  "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAIAAACQd1PeAAAADElEQVR4nGPgz28DAAGVAQXJ6I+HAAAAAElFTkSuQmCC";

const TOO_LONG = { [Symbol.for("berth.error")]: true, code: "context_length_exceeded", details: {} };

async function* generate({ input }, signal, onProgress) {
  const text = input.messages
    .at(-1)
    .content.map((part) => part.text ?? `(${part.mediaType}) `)
    .join("");
  if (text === "endless") throw Object.assign(new Error("That is too long."), TOO_LONG);
  if (text.endsWith("ponder")) {
    onProgress({ phase: "prompt", done: 3, total: 4 });
    await once(signal, "abort");
  }
  yield { type: "start" };
  if (input.reasoning?.enabled !== false) yield { type: "reasoning", delta: `Asked to repeat: ${text}` };
  yield { type: "text", delta: text };
  if (text.endsWith("stall")) await once(signal, "abort");
  if (text === "fail") throw new Error("The strings snapped.");
  yield { type: "finish", reason: "stop", usage: { promptTokens: 8, cachedTokens: 0, completionTokens: 4 } };
}

async function* image({ steps = 2, seed = 0 }, signal) {
  for (let step = 1; step <= steps; step++) {
    yield { type: "progress", step, totalSteps: steps };
    await sleep(50, undefined, { signal });
  }
  yield { type: "image", png: PNG, seed };
}

/** Says how the file starts, which tells its container. */
async function* transcribe({ audio, language = "any" }) {
  const start = readFileSync(audio.path).toString("hex", 0, 4);
  yield { type: "segment", text: `Heard ${start} in ${language}.`, start: 0, end: 1 };
  yield { type: "finish", seconds: 1 };
}

export default {
  apiVersion: 1,
  name: "puppet",
  description: "Repeats the last message",
  formats: [{ name: "parrot" }, { name: "painter" }, { name: "scribe" }],
  options: { volume: { type: "integer", description: "Something for the settings form to set" } },
  describe: async ({ model }) => ({
    contextLength: 8192,
    capabilities: { painter: ["image"], scribe: ["transcribe"] }[model.format] ?? [
      "generate",
      "reasoning",
      "vision",
    ],
  }),
  load: async ({ onProgress }) => ({
    settings: ["reasoning", "temperature", "images", "language"],
    generate: (request, signal) => generate(request, signal, onProgress),
    image,
    transcribe,
  }),
};
