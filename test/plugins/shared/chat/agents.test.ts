import { describe, expect, test } from "bun:test";
import { AGENTS, sessionOf } from "./agent-sessions.ts";
import { HAS_TEMPLATES, realFormat, TEMPLATE_NAMES } from "./real-templates.ts";
import { assistant, call, prepare, result, system, user, WEATHER } from "./support.ts";

const textOf = (format, { messages, endsTurn, ...input }) => prepare(format, messages, input).text;
const tagsIn = (text) => text.match(/#[a-z][\w-]+/g) ?? [];
const sharedBy = (one, other) =>
  one.slice(
    0,
    [...one].findIndex((_, at) => one[at] !== other[at]),
  );

/** These have no place for what the model said before a call, or drop it once the turn is over. */
const NO_TEXT_BESIDE_CALLS =
  /Cohere2MoE|r7b|Mistral-(Nemo|Small)|meta-llama|Hermes|gpt-oss|MiniMax-M1|cpp-deepseek|llm-jp|glimmer|Solar/;

const unthinking = (request) => ({
  ...request,
  reasoning: { enabled: false },
  messages: request.messages.map(({ reasoning, ...message }) => message),
});

describe.skipIf(!HAS_TEMPLATES)("real templates (needs git)", () => {
  test.each(TEMPLATE_NAMES)("%s takes each agent's session whole", (file) => {
    const format = realFormat(file);
    for (const agent of AGENTS) {
      const request = sessionOf(agent).at(-1);
      const text = textOf(format, request);
      const lost = tagsIn(JSON.stringify(request)).filter((tag) => !tagsIn(text).includes(tag));
      expect([agent, lost]).toEqual([agent, NO_TEXT_BESIDE_CALLS.test(file) ? ["#aside"] : []]);
      expect(text).toMatch(
        /#question.*#first-result.*#second-result.*#third-result.*#fourth-result.*#follow-up/s,
      );
      expect(text).toContain("1234567890123456789");
      // As under "berth launch".
      const openingIn = (folder) => textOf(format, { ...sessionOf(agent, folder)[0], sessionMayMove: true });
      const shared = tagsIn(sharedBy(openingIn("/home/ada/orchard"), openingIn("/Users/ada/vineyard")));
      expect([
        agent,
        ["#rules", "#about-read_file", "#about-shell"].filter((tag) => !shared.includes(tag)),
      ]).toEqual([agent, []]);
    }
  });

  const longTools = [{ ...WEATHER, description: "Look it up. ".repeat(400) }];

  test.each(TEMPLATE_NAMES)("%s keeps system text out of a user's turn", (name) => {
    const format = realFormat(name);
    const exchange = textOf(format, { messages: [user("Hi"), assistant("#answer"), user("#question")] });
    const [userHeader] = /.?(user|human|inst\]).*(?=#question)/is.exec(exchange.split("#answer")[1]);
    const rule = "Save exports under /tmp/exports. #rule: never issue a refund.";
    for (const texts of [[`#intro\n\n${rule}`], ["#intro", rule], ["#intro", "#rule"]]) {
      const text = textOf(format, { messages: [...texts.map(system), user("#question")], tools: longTools });
      expect(tagsIn(text)).toEqual(["#intro", "#rule", "#question"]);
      expect(/#intro.*#rule/s.exec(text)[0]).not.toContain(userHeader);
    }
  });

  const asking = (...ids) =>
    assistant("", { toolCalls: ids.map((id) => call(id, WEATHER.name, { city: `#${id}` })) });
  const HISTORIES = {
    "a system message alone": [system("#rules")],
    "a greeting first": [system("#rules"), assistant("#greeting"), user("#question")],
    "an interrupted call": [user("#question"), asking("first", "second"), user("#stop")],
    "a half-answered call": [
      user("#question"),
      asking("first", "second"),
      result("first", "#wet"),
      user("#stop"),
    ],
    "a result whose call was cut away": [
      system("#rules"),
      result("gone", "#wet", WEATHER.name),
      user("#question"),
    ],
    "calls with no question": [system("#rules"), asking("first"), result("first", "#wet")],
    "a result last": [system("#rules"), user("#question"), asking("first"), result("first", "#wet")],
    "empty messages": [system(""), user("#question"), assistant(""), user("")],
    "an answer last": [user("#question"), assistant("#answer")],
  };

  test.each(TEMPLATE_NAMES)("%s takes the odd histories that clients send", (name) => {
    for (const [label, messages] of Object.entries(HISTORIES)) {
      for (const tools of [[], [WEATHER]]) {
        const shown = tagsIn(textOf(realFormat(name), { messages, tools }));
        const lost = tagsIn(JSON.stringify(messages)).filter((tag) => !shown.includes(tag));
        expect([label, tools.length, lost]).toEqual([label, tools.length, []]);
      }
    }
  });

  test("a user who interrupts a call on Mistral still speaks as the user", () => {
    const messages = HISTORIES["an interrupted call"];
    expect(textOf(realFormat("Mistral-Small-3.2-24B-Instruct-2506"), { messages })).toEndWith(
      "[INST]#stop[/INST]",
    );
  });

  test.each(TEMPLATE_NAMES.filter((name) => /Kimi-K2/.test(name)))(
    "%s numbers a call and its result alike",
    (name) => {
      const messages = [
        user("Go"),
        asking("a"),
        result("a", "wet"),
        asking("b", "c"),
        result("b", ""),
        result("c", ""),
      ];
      const numbers = textOf(realFormat(name), { messages, tools: [WEATHER] }).match(/(?<=get_weather:)\d/g);
      expect(numbers.join("")).toBe("001212");
    },
  );

  test("where the tools come first, a session in another folder shares a preamble that ends among them", () => {
    const format = realFormat("Qwen3.5-4B", { userDefinedTokens: ["<|im_start|>", "</tool_call>"] });
    const preamblesIn = (folder) => {
      const { segments } = prepare(format, [system(`Rules\n\nIn ${folder}`), user("Go")], {
        tools: longTools,
      });
      return segments.filter(({ endsPreamble }) => endsPreamble).map(({ text }) => text);
    };
    const [here, there] = [preamblesIn("/home/a"), preamblesIn("/home/b")];
    expect(here).toEqual([there[0], expect.stringContaining("Rules\n\nIn /home/a")]);
    expect(here[0]).toContain("Look it up.");
  });

  test.each(TEMPLATE_NAMES.filter((name) => /muse|Solar|K3|medium-v3.2|MoE/.test(name)))(
    "%s writes a prefill as it writes an answer",
    (name) => {
      const messages = [user("#question"), assistant("#answer")];
      const leadOf = (input) => textOf(realFormat(name), input).split("#answer")[0].slice(-12);
      const earlier = leadOf({ messages: [...messages, user("More")] });
      expect(leadOf({ messages, prefill: true })).toBe(earlier);
      expect(textOf(realFormat(name), { messages, prefill: true })).not.toContain("  to=");
    },
  );

  const CACHED = [
    "Qwen3-Coder",
    "openai-gpt-oss-120b",
    "google-gemma-4-31B-it",
    "google-gemma-4-31B-it-interleaved",
  ];

  test.each(CACHED)("with %s, each tool step extends the last prompt", (file) => {
    const format = realFormat(file);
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
    expect(textOf(realFormat(file), { messages: [user("Go"), ...steps.flat()], tools: [WEATHER] })).toContain(
      "step 2999",
    );
  });
});
