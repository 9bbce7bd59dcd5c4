// A real model that can use tools finishes a task through each API's official client. BERTH_TEST_TOOL_MODEL
// may name a GGUF file of it, which saves downloading and converting the checkpoint.
import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { CHAT_APIS, conversation } from "../support/api-chats.ts";
import { apiClients } from "../support/api-clients.ts";
import { Sandbox } from "../support/berth.ts";
import { hubModel } from "../support/hub-models.ts";

const { BERTH_TEST_ENGINES, BERTH_TEST_TOOL_MODEL } = process.env;
const MAX_STEPS = 4;

const toolOf = (name, description) => ({
  name,
  description,
  parameters: { type: "object", properties: { city: { type: "string" } }, required: ["city"] },
});
const tools = [
  toolOf("get_temperature", "The temperature in a city right now"),
  toolOf("get_population", "How many people live in a city"),
];
/** No model could guess these. */
const RESULTS = { "get_temperature Oslo": "-17 degrees", "get_population Lima": "4321 people" };

describe.skipIf(!BERTH_TEST_ENGINES && !BERTH_TEST_TOOL_MODEL)(
  "SmolLM2-1.7B (run by `npm run test:engines`)",
  () => {
    let sandbox;
    let clients;
    beforeAll(async () => {
      sandbox = new Sandbox({ BERTH_CONTEXT_SIZE: "2048" });
      const source = BERTH_TEST_TOOL_MODEL
        ? ["--gguf", BERTH_TEST_TOOL_MODEL]
        : ["--safetensors-dir", await hubModel("HuggingFaceTB/SmolLM2-1.7B-Instruct")];
      await sandbox.ok(["package", ...source, "smol"]);
      clients = apiClients((await sandbox.serve()).url);
    });
    afterAll(() => sandbox?.dispose());

    test.each(CHAT_APIS)("finishes a task with two tools through %s", async (api) => {
      const settings = {
        model: "smol",
        system: "You are a helpful assistant.",
        tools,
        maxTokens: 120,
        stream: true,
      };
      const chat = conversation(api, clients, settings);
      chat.user("What is the temperature in Oslo, and how many people live in Lima?");
      const steps = [];
      let answer = await chat.answer();
      while (answer.calls.length > 0 && steps.length < MAX_STEPS) {
        const made = answer.calls.map(({ name, input }) => `${name} ${input.city}`);
        for (const [index, call] of answer.calls.entries())
          chat.result(call, RESULTS[made[index]] ?? "unknown");
        steps.push(made);
        answer = await chat.answer();
      }
      expect(steps).toEqual([Object.keys(RESULTS)]);
      expect(answer.text).toMatch(/-17.*4,?321/s);
    });
  },
);
