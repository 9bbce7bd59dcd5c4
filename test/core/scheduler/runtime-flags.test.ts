import { expect, test } from "bun:test";
import { effectiveSettings, withDefaults } from "../../../core/scheduler/settings/effective.ts";
import { withReasoningInText } from "../../../core/scheduler/settings/inline-reasoning.ts";
import { readRuntimeFlags, splitWords } from "../../../core/scheduler/settings/runtime-flags.ts";
import { say, think } from "../../support/scripted-api.ts";

test("common flags become settings, and the rest go to the backend", () => {
  const words = [
    "--seed",
    "-1",
    "--top-k=5",
    "-fa",
    "--presence-penalty",
    "-0.5",
    "--jinja",
    "-c",
    "2048",
    "-ngl",
    "9",
  ];
  expect(readRuntimeFlags([...words, "--reasoning-budget", "0"])).toEqual({
    common: { contextSize: 2048, think: false, sampling: { topK: 5, presencePenalty: -0.5 } },
    flags: [{ flag: "-fa" }, { flag: "-ngl", value: "9" }],
  });
});

test.each([
  [["--chat-template-kwargs", "[1]"], 'takes a JSON object, not "[1]"'],
  [["--reasoning-format", "xml"], "one of auto, deepseek"],
  [["--temp"], '"--temp" takes a value'],
  [["--temp", "warm"], 'a number from 0, not "warm"'],
  [["--temp", "1", "2"], '"2", which belongs to no flag'],
  [["--reasoning-budget", "-2"], "from -1 up to 0"],
])("%j is refused", (words, message) => {
  expect(() => readRuntimeFlags(words)).toThrow(message);
});

test("a line of flags splits as in a shell", () => {
  expect(splitWords(` --a 'b c' --d="e \\"f\\"" g\\ h '' `)).toEqual(["--a", "b c", '--d=e "f"', "g h", ""]);
  expect(() => splitWords("--a 'b")).toThrow("never closed");
});

test("flags are defaults for a chat, and what the request says itself wins", () => {
  const kwargs = JSON.stringify({ enable_thinking: false, style: "dry" });
  const runtimeFlags = [
    "--no-prefill-assistant",
    "--chat-template-kwargs",
    kwargs,
    "-j",
    '{"type":"object"}',
  ];
  const completed = (input, more, mustContinue) =>
    withDefaults(
      { input: { type: "chat", messages: [], prefill: true, ...input }, ...more },
      effectiveSettings({ runtimeFlags }),
      {},
      mustContinue,
    );
  expect(completed()).toMatchObject({
    input: { prefill: undefined, templateArguments: { enable_thinking: false, style: "dry" } },
    responseFormat: { type: "json", schema: { type: "object" } },
  });
  const own = completed({ reasoning: { enabled: true } }, { grammar: "root ::= [a]" }, true);
  expect([own.input.prefill, own.input.templateArguments, own.responseFormat]).toEqual([
    true,
    { style: "dry" },
    undefined,
  ]);
});

test.each([
  ["none", ""],
  ["deepseek-legacy", "Hm."],
])("--reasoning-format %s puts the thought in the text", async (format, reasoning) => {
  const { reasoningInText } = readRuntimeFlags(["--reasoning-format", format]).common;
  const parts = await Array.fromAsync(
    withReasoningInText(say(think("Hm"), think("."), "Four"), reasoningInText),
  );
  const joined = (kind) => parts.map(({ type, delta }) => (type === kind ? delta : "")).join("");
  expect([joined("text"), joined("reasoning")]).toEqual(["<think>Hm.</think>Four", reasoning]);
});
