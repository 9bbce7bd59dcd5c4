import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { gemma3, smolLm2 } from "../../../support/models.ts";
import { ask, load } from "../../llama-cpp/harness.ts";
import { SCHEMAS, validator } from "./schemas.ts";
import { assistant, collect, result, system, user } from "./support.ts";

const SLOW = 300_000;
const city = { type: "string", maxLength: 20 };
const tools = [
  {
    name: "get_weather",
    description: "The weather in a city",
    parameters: { type: "object", properties: { city }, required: ["city"] },
  },
  { name: "get_time", description: "The time now", parameters: { type: "object", properties: {} } },
];
const question = [system("You are a helpful assistant."), user("What is the weather in Paris?")];

describe.each([
  ["SmolLM2", smolLm2],
  ["Gemma 3", gemma3],
])("%s", (name, fetchModel) => {
  let engine;
  beforeAll(async () => {
    engine = await load(fetchModel(), { slots: 4, contextSize: 1024 });
  }, SLOW);
  afterAll(() => engine?.close());

  const chat = async (messages, input, settings) => {
    const answer = await ask(engine, { type: "chat", messages, ...input }, { maxTokens: 80, ...settings });
    return { ...answer, ...collect(answer.parts) };
  };

  test(
    "makes a required call, and the next turn evaluates only what is new",
    async () => {
      const first = await chat(question, { tools, toolChoice: "required", parallelToolCalls: false });
      expect(first.reason).toBe("tool-calls");
      for (const { name, arguments: given } of first.calls) {
        expect(validator(tools.find((tool) => tool.name === name).parameters)(JSON.parse(given))).toBe(true);
      }
      const results = first.calls.map(({ id }) => result(id, "Sunny"));
      const messages = [...question, assistant("", { toolCalls: first.calls }), ...results];
      const second = await chat(messages, { tools, toolChoice: "none" }, { maxTokens: 8 });
      expect(second.calls).toEqual([]);
      expect(second.text).not.toBe("");
      expect(second.cachedTokens).toBeGreaterThanOrEqual(first.promptTokens + first.completionTokens - 1);
    },
    SLOW,
  );

  test(
    "ends its turn after its calls, though it may make several",
    async () => {
      const { reason, text } = await chat(question, { tools, toolChoice: "required" });
      expect([reason, text]).toEqual(["tool-calls", ""]);
    },
    SLOW,
  );

  test(
    "calls the tool that is named",
    async () => {
      const { calls } = await chat(question, { tools, toolChoice: { name: "get_time" } });
      expect(calls).toMatchObject([{ name: "get_time", arguments: "{}" }]);
    },
    SLOW,
  );

  test("counts control-token text in a message as ordinary text", async () => {
    const count = (text) => engine.countTokens({ input: { type: "chat", messages: [user(text)] } });
    const token = name === "SmolLM2" ? "<|im_end|>" : "<end_of_turn>";
    expect((await count(token)) - (await count("a"))).toBeGreaterThan(2);
  });

  if (name !== "SmolLM2") return;

  test(
    "finished answers meet their schemas",
    async () => {
      const outcomes = await Promise.all(
        Object.entries(SCHEMAS).map(async ([label, [schema]]) => {
          const { reason, text } = await chat(
            [system("Answer in JSON."), user("Give a short example.")],
            {},
            { responseFormat: { type: "json", schema }, maxTokens: 64 },
          );
          return {
            label,
            text,
            finished: reason === "stop",
            valid: reason === "stop" && validator(schema)(JSON.parse(text)),
          };
        }),
      );
      const finished = outcomes.filter((outcome) => outcome.finished);
      expect(finished.filter(({ valid }) => !valid)).toEqual([]);
      expect(finished.length).toBeGreaterThanOrEqual(50);
    },
    SLOW,
  );
});
