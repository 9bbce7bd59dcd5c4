import { describe, expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { llamaCppSource } from "../../../../bin/build/packages.ts";
import { AGENTS, sessionOf } from "./agent-sessions.ts";
import { assistant, call, formatOf, prepare, result, user, WEATHER } from "./support.ts";

const folder = Bun.which("git") && join(llamaCppSource(), "models/templates");
const files = folder ? readdirSync(folder).filter((file) => file.endsWith(".jinja")) : [];
const formatIn = (file) => formatOf(readFileSync(join(folder, file), "utf8"));
const textOf = (format, { messages, tools, reasoning }) =>
  prepare(format, messages, { tools, reasoning }).text;
const tagsIn = (text) => text.match(/#[a-z][\w-]+/g) ?? [];
const sharedBy = (one, other) =>
  one.slice(
    0,
    [...one].findIndex((_, at) => one[at] !== other[at]),
  );

/** These have no place for what the model said before a call, or drop it once the turn is over. */
const NO_TEXT_BESIDE_CALLS =
  /Cohere2MoE|r7b|Mistral-(Nemo|Small)|meta-llama|Hermes|gpt-oss|MiniMax-M1|cpp-deepseek/;

const unthinking = (request) => ({
  ...request,
  reasoning: { enabled: false },
  messages: request.messages.map(({ reasoning, ...message }) => message),
});

describe.skipIf(!folder)("real templates (needs git)", () => {
  test.each(files)("%s takes each agent's session whole", (file) => {
    const format = formatIn(file);
    for (const agent of AGENTS) {
      const request = sessionOf(agent).at(-1);
      const text = textOf(format, request);
      const lost = tagsIn(JSON.stringify(request)).filter((tag) => !tagsIn(text).includes(tag));
      expect([agent, lost]).toEqual([agent, NO_TEXT_BESIDE_CALLS.test(file) ? ["#aside"] : []]);
      expect(text).toMatch(
        /#question.*#first-result.*#second-result.*#third-result.*#fourth-result.*#follow-up/s,
      );
      expect(text).toContain("1234567890123456789");
      const elsewhere = textOf(format, sessionOf(agent, "/Users/ada/vineyard")[0]);
      const shared = tagsIn(sharedBy(textOf(format, sessionOf(agent)[0]), elsewhere));
      expect([
        agent,
        ["#rules", "#about-read_file", "#about-shell"].filter((tag) => !shared.includes(tag)),
      ]).toEqual([agent, []]);
    }
  });

  const CACHED = [
    "Qwen3-Coder.jinja",
    "openai-gpt-oss-120b.jinja",
    "google-gemma-4-31B-it.jinja",
    "google-gemma-4-31B-it-interleaved.jinja",
  ];

  test.each(CACHED)("with %s, each tool step extends the last prompt", (file) => {
    const format = formatIn(file);
    for (const agent of AGENTS) {
      const requests = sessionOf(agent);
      const thinking = requests.map((request) => ({ ...request, reasoning: { enabled: true } }));
      // Harmony is made to skip its reasoning by a message that its template has no way to write.
      for (const session of file.includes("gpt-oss") ? [thinking] : [thinking, requests.map(unthinking)]) {
        const prompts = session.map((request) => textOf(format, request));
        for (const [index, { endsTurn }] of session.entries()) {
          if (index > 0 && !endsTurn) expect(prompts[index]).toStartWith(prompts[index - 1]);
        }
      }
    }
  });

  test.each(CACHED)("%s renders thousands of tool steps within the limit on work", (file) => {
    const steps = Array.from({ length: 3000 }, (_, step) => [
      assistant("", { toolCalls: [call(`c${step}`, WEATHER.name, {})] }),
      result(`c${step}`, `step ${step}`),
    ]);
    expect(textOf(formatIn(file), { messages: [user("Go"), ...steps.flat()], tools: [WEATHER] })).toContain(
      "step 2999",
    );
  });
});
