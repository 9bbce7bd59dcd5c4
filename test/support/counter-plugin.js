// A backend whose counts differ from answer to answer: each word of a prompt is a token, and is said back.
// At the word "hold" it waits for its client to leave.
import { once } from "node:events";

export default {
  apiVersion: 1,
  name: "puppet",
  description: "Counts words",
  formats: [{ name: "puppet" }],
  describe: async () => ({ capabilities: ["generate", "embed"], contextLength: 4096, embeddingLength: 1 }),
  load: async () => ({
    async *generate({ input }, signal) {
      const words = input.messages.at(-1).content[0].text.split(" ");
      const prompt = { promptTokens: words.length + 3, cachedTokens: words.length % 3 };
      yield { type: "start", ...prompt };
      for (const word of words) {
        if (word === "hold") return void (signal.aborted || (await once(signal, "abort")));
        yield { type: "text", delta: `${word} ` };
      }
      yield { type: "finish", reason: "stop", usage: { ...prompt, completionTokens: words.length } };
    },
    embed: async ({ inputs }) => ({ vectors: inputs.map(() => [1]), promptTokens: inputs.join("").length }),
  }),
};
