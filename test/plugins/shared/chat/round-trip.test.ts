// Each real template renders an answer, a scripted model says exactly that under the grammar, and the
// answer must come back. Nothing here knows a format: the words are the template's own.

import { describe, expect, test } from "bun:test";
import { HAS_TEMPLATES, realFormat, TEMPLATE_NAMES } from "./real-templates.ts";
import { assistant, call, prepare, result, say, tokensOf, user, WEATHER } from "./support.ts";

const described = (type, more) => ({ type, description: "Some value", ...more });
const size = described("object", {
  properties: { fragile: described("boolean"), kilos: described("number"), label: described("string") },
});
const SHIP = {
  name: "ship",
  description: "Send a parcel",
  parameters: {
    type: "object",
    properties: {
      boxes: described("array", { items: size }),
      express: described("boolean"),
      insurer: described("string", { nullable: true }),
      items: described("array", { items: { type: "string" } }),
      note: described("string"),
      speed: described("string", { enum: ["slow", "fast"] }),
      zip: described("string"),
    },
    required: ["insurer", "zip"],
  },
};
const NOW = { name: "now", description: "Tell the time", parameters: { type: "object", properties: {} } };
const tools = [WEATHER, SHIP, NOW];
const PARCEL = [
  "ship",
  {
    boxes: [{ fragile: false, kilos: -1.5, label: "7" }],
    express: true,
    insurer: null,
    items: ["tea", "it's"],
    note: 'It\'s <b>"é"</b> & more\nthan one line',
    speed: "fast",
    zip: "02134",
  },
];
const CALLS = [PARCEL, ["now", {}], ["get_weather", { city: "Paris", days: 5 }]];

/** The tokens with which these families end a turn. A model gives one in place of all that follows. */
const END_OF_TURN =
  /<\|(im_end|eot_id|eom_id|eot|call|calls|return|end_of_text|END_OF_TURN_TOKEN|end_of_msg|ifm\|im_end|role_end|observation|user|assistant_end|START_OF_TURN_TOKEN)\|>|<\/s>|<｜(end▁of▁sentence|hy_eos:opensource)｜>|<(seed:eos|end_of_turn|end_of_sentence|SPECIAL_12|sep|\/assistant|turn\||\|tool_response)>|\[e~\[|(?<=<\|message_sep\|>\n\n)(?=user|function result)|\n\nUser:|\[#result/;
/** Two prompts are compared in these units, so that they never part in the middle of a marker. */
const UNITS = /<\|channel\|>\w+| to=\w+|<[^<>\n]+>|\[[A-Z_]+\]|./gs;
const ENDS_WITH_END = /Phi-3|Apriel/;
/** These take one call in a message. */
const ONE_CALL = /GigaChat|meta-llama|gpt-oss/;
/** These have no way to write a call, and get the generic format. */
const NO_FORMAT = /gemma-2|translategemma|Phi-3|rwkv|SmolLM3/;

describe.skipIf(!HAS_TEMPLATES)("real templates (needs git)", () => {
  test("both releases' are there", () => expect(TEMPLATE_NAMES.length).toBeGreaterThan(70));

  test.each([
    [
      "llm-jp-llm-jp-4.1-8b-thinking",
      "<|channel|> analysis<|message|> Hm<|end|><|start|> assistant<|channel|> final<|message|> Hi",
      { reasoning: "Hm", text: "Hi" },
    ],
    [
      "llm-jp-llm-jp-4.1-8b-thinking",
      " to=functions.now<|channel|> commentary <|constrain|> json<|message|> {}",
      { calls: [["now", {}]] },
    ],
    [
      "meetkai-functionary-medium-v3.2",
      "all\n>>> 1 + 1\n2>>>now\n{}",
      { text: ">>> 1 + 1\n2", calls: [["now", {}]] },
    ],
    ["CohereForAI-c4ai-command-r-plus-tool_use", "Action: none needed", { text: "Action: none needed" }],
    [
      "CohereForAI-c4ai-command-r-plus-tool_use",
      'Action: ```json\n[{"tool_name": "directly-answer" (No tool can be used now, so I will answer in plain words.)\n\nHi',
      { text: "Hi" },
    ],
    [
      "upstage-Solar-Open-100B",
      "<|content|>Hi<|end|><|begin|>assistant<|tool_calls|><|tool_call:begin|>a1<|tool_call:name|>now<|tool_call:args|>{}<|tool_call:end|>",
      { text: "Hi", calls: [["now", {}]] },
    ],
    [
      "LFM2.5-8B-A1B",
      `<|tool_call_start|>[ship(zip='\\'a\\', \\n\\d', insurer="b", boxes=[{"fragile": True}])]<|tool_call_end|>`,
      { calls: [["ship", { zip: "'a', \n\\d", insurer: "b", boxes: [{ fragile: true }] }]] },
    ],
  ])("%s also reads what its models write and its template does not: %j", (name, words, expected) => {
    const { parser } = prepare(realFormat(name), [user("Go")], { tools });
    expect(say(parser, words)).toEqual({ reasoning: "", text: "", calls: [], ...expected });
  });

  describe.each(TEMPLATE_NAMES)("%s", (name) => {
    const ask = (input) => prepare(realFormat(name), [user("#question")], { tools, ...input });
    const planFor = (input) =>
      realFormat(name).render({ type: "chat", messages: [user("Hi")], tools, ...input }).plan;

    /** What a model must say for the template to render `turns` next. */
    function wordsFor(turns, input) {
      const { text, parser } = ask(input);
      const later = prepare(realFormat(name), [user("#question"), ...turns], { tools, ...input }).text;
      const [asked, answered] = [text, later].map((prompt) => prompt.split("#question").at(-1).match(UNITS));
      // Command R+ puts an instruction in front of the turn that is asked for, and not of earlier ones.
      const shared = /command-r-plus/.test(name)
        ? answered.indexOf("<|CHATBOT_TOKEN|>") + 1
        : answered.findIndex((token, at) => token !== asked[at]);
      const [words] = answered
        .slice(shared)
        .join("")
        .split(ENDS_WITH_END.test(name) ? "\n<|end|>" : END_OF_TURN);
      const turn = ENDS_WITH_END.test(name) ? words.split("<|end|>")[0] : words;
      // TranslateGemma's template indents earlier answers by mistake.
      if (/translategemma/.test(name)) return turn.trimStart();
      // Earlier turns may show an empty thought, or none, where the prompt has opened or closed one.
      const close = parser.reasoningEnd?.trim();
      if (close && !turn.includes(close)) return parser.reasoningEnd.trimEnd() + turn;
      return /<\/think>\s*$/.test(text) ? turn.split("</think>").at(-1) : turn;
    }

    const wordsForCalls = (calls, input, reasoning) => {
      const toolCalls = calls.map(([tool, values], index) => call(`abcdefgh${index}`, tool, values));
      const results = toolCalls.map(({ id }) => result(id, "#result"));
      return wordsFor([assistant("", { toolCalls, reasoning }), ...results], input);
    };

    test("its format is known", () => {
      expect(realFormat(name).unknownFormat()).toBeUndefined();
      expect(planFor().format.name === "generic").toBe(NO_FORMAT.test(name));
    });

    test("the calls that it writes come back", () => {
      const calls = ONE_CALL.test(name) ? [PARCEL] : CALLS;
      for (const enabled of [true, false]) {
        const reasoning = { enabled };
        const words = wordsForCalls(calls, { reasoning }, enabled ? "#thought" : undefined);
        const thought = words.includes("#thought") ? "#thought" : "";
        for (const toolChoice of ["auto", "required"]) {
          const answer = say(ask({ reasoning, toolChoice }).parser, words);
          expect({ words, ...answer, text: answer.text?.trim() }).toEqual({
            words,
            reasoning: thought,
            text: "",
            calls,
          });
        }
      }
    });

    // In a run of messages a call is a message of its own, and cannot stand in a thought.
    const { thought, messages } = planFor().markers;
    if (thought && !messages)
      test("a call in a thought is made if nothing follows it, and a mention or a draft is not", () => {
        const reasoning = { enabled: true };
        const words = wordsForCalls([PARCEL], { reasoning });
        const { format, markers, reasoningEnd, start } = planFor({ reasoning });
        const open = start === "open" ? markers.thought.open : "";
        const written = words.slice(words.indexOf(format.trigger));
        const text = `${markers.textOpen ?? ""}Done.`;
        const answerTo = (thought, input) => say(ask({ reasoning, ...input }).parser, open + thought);
        const made = { reasoning: "Hm.", text: "", calls: [PARCEL] };
        for (const toolChoice of ["auto", "required"]) {
          expect(answerTo(`Hm.\n${written}`, { toolChoice })).toEqual(made);
          expect(answerTo(`Hm.\n${written}${reasoningEnd}`, { toolChoice })).toEqual(made);
        }
        for (const thought of [
          `I could use ${format.trigger} here, but no.`,
          `Say\n${written.replace("<|close|>message<|sep|>", "")}\nNo, wait.`,
        ]) {
          expect(answerTo(thought + reasoningEnd + text)).toEqual({
            reasoning: thought,
            text: "Done.",
            calls: [],
          });
        }
      });

    test("under tool_choice none, no part of a call reaches the text", () => {
      const input = { reasoning: { enabled: false }, toolChoice: "none" };
      const { markers, opened } = planFor(input);
      const { parser } = ask(input);
      // A grammar stops the model at some token. It then writes what the grammar imposes, and its words.
      const before = tokensOf(say(parser, wordsForCalls([PARCEL], input)).refused)
        .slice(0, -1)
        .join("");
      if (markers.messages) return expect(before).not.toContain("ship");
      const imposed = /"( \(No tool.*?)"/.exec(parser.constraint.grammar)?.[1].replaceAll("\\x0a", "\n");
      const lead = imposed ?? (before.trim() === "" ? (markers.textOpen ?? "").slice(opened.length) : "");
      const answer = say(ask(input).parser, `${before}${lead}Sunny.`);
      expect({ ...answer, text: answer.text?.trim() }).toEqual({ reasoning: "", text: "Sunny.", calls: [] });
    });

    test("the text that it writes comes back, with no marker in it", () => {
      const json = '{"n": 4}';
      for (const input of [{ tools: [] }, {}, { toolChoice: "none" }, { schema: { type: "object" } }]) {
        const reasoning = { enabled: input.toolChoice === undefined };
        const turn = assistant(json, { reasoning: reasoning.enabled ? "#thought" : undefined });
        const words = wordsFor([turn, user("#next")], { ...input, reasoning });
        // A schema's grammar ends the turn with the JSON, in front of any closing marker.
        const said = input.schema ? words.slice(0, words.indexOf(json) + json.length) : words;
        const answer = say(ask({ ...input, reasoning }).parser, said);
        const thought = words.includes("#thought") ? "#thought" : "";
        expect({ words, ...answer, text: answer.text?.trim() }).toEqual({
          words,
          reasoning: thought,
          text: json,
          calls: [],
        });
      }
    });
  });
});
