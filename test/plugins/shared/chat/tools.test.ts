import { describe, expect, test } from "bun:test";
import fc from "fast-check";
import { createParser } from "../../../../plugins/shared/chat/index.ts";
import {
  allows,
  assistant,
  call,
  callsOf,
  collect,
  formatOf,
  parse,
  prepare,
  result,
  SHIP,
  say,
  user,
  WEATHER,
} from "./support.ts";
import { HARMONY, HYBRID, THINKER, TOOL_TEMPLATES } from "./templates.ts";

const NOW = { name: "now", parameters: { type: "object", properties: {} } };
const tools = [WEATHER, SHIP, NOW];
const question = [user("Go")];
const ONE_CALL_ONLY = ["Llama 3", "Harmony"];
const PARIS = ["get_weather", { city: "Paris", days: 5 }];
const PARCEL = ["ship", { express: true, items: ["a}", 'b"\n'], size: "small", zip: "02134" }];

/** What a model of this family writes for `calls`: the stretch by which its template's next prompt grows. */
function written(format, calls, given = tools) {
  const toolCalls = calls.map(([name, values], index) => call(`abcdefgh${index}`, name, values));
  const before = prepare(format, question, { tools: given }).text;
  const after = prepare(format, [...question, assistant("", { toolCalls }), result("abcdefgh0", "ok")], {
    tools: given,
  }).text;
  expect(after).toStartWith(before);
  return after.slice(before.length).split(/<\|im_end\|>|<\|call\|>/)[0];
}

const cutUp = (text, cuts) => {
  const characters = [...text];
  const places = [0, ...cuts.map((cut) => cut % (characters.length + 1)).sort((a, b) => a - b)];
  return places.map((place, index) => characters.slice(place, places[index + 1]).join(""));
};
const withoutIds = (answer) => ({ ...answer, calls: answer.calls.map(({ id, ...rest }) => rest) });

describe.each(Object.entries(TOOL_TEMPLATES))("%s", (name, template) => {
  const format = formatOf(template);
  const parser = (input = {}) => prepare(format, question, { tools, ...input }).parser;
  const accepts = (calls, input) => allows(parser(input), [...written(format, calls)]);
  const several = ONE_CALL_ONLY.includes(name) ? [PARCEL] : [PARIS, ["now", {}], PARCEL];

  test("reads back the calls that the template writes, typed by their schemas", () => {
    const answer = parse(parser(), [...written(format, several)]);
    expect(callsOf(answer)).toEqual(several);
    expect(answer.text).toBe("");
    expect(new Set(answer.calls.map(({ id }) => id)).size).toBe(several.length);
  });

  test("holds a call to its schema", () => {
    expect(accepts(several)).toBe(true);
    expect(accepts([["get_weather", { days: 5, city: "Paris" }]])).toBe(true);
    expect(accepts([["get_weather", { days: 5 }]])).toBe(false);
    expect(accepts([["get_weather", { city: "Paris", days: 1.5 }]])).toBe(false);
    expect(accepts([["ship", { size: "huge", zip: "1" }]])).toBe(false);
  });

  test("enforces the tool choice", () => {
    const prose = [name === "Harmony" ? "<|channel|>final<|message|>Hello" : "Hello"];
    expect(accepts([PARIS], { toolChoice: "required" })).toBe(true);
    expect(allows(parser({ toolChoice: "required" }), prose)).toBe(false);
    expect(accepts([PARIS], { toolChoice: { name: "get_weather" } })).toBe(true);
    expect(accepts([PARIS], { toolChoice: { name: "ship" } })).toBe(false);
    expect(accepts([PARIS], { toolChoice: "none" })).toBe(false);
    expect(allows(parser({ toolChoice: "none" }), prose)).toBe(true);
  });

  test("ends after one call when parallel calls are off", () => {
    const single = parser({ parallelToolCalls: false });
    single.push(written(format, [PARIS]));
    expect(single.done).toBe(true);
    if (ONE_CALL_ONLY.includes(name)) return;
    const { constraint } = parser({ toolChoice: "required", parallelToolCalls: false });
    expect(allows({ constraint, push: () => [] }, [written(format, [PARIS, PARIS])])).toBe(false);
  });

  test("a line break or words after a call do not force another", () => {
    for (const toolChoice of ["auto", "required"]) {
      for (const after of ["\n", "\n\nThat is all."]) {
        const answer = say(parser({ toolChoice }), written(format, [PARIS]) + after);
        expect(answer).toEqual({ reasoning: "", text: "", calls: [PARIS] });
      }
    }
  });

  test("streams a long value before it is finished, and leaves a cut call unclosed", () => {
    const text = written(format, [["get_weather", { city: "x".repeat(200) }]]);
    const reading = parser();
    const parts = reading.push(text.slice(0, text.indexOf("xxx") + 100));
    expect(collect(parts).calls[0].arguments).toEndWith("x".repeat(100));
    expect(() => JSON.parse(collect([...parts, ...reading.end()]).calls[0].arguments)).toThrow();
    expect(reading.done).toBe(false);
  });

  test("a call that is cut off anywhere leaves no text", () => {
    const characters = [...written(format, several.slice(0, 2))];
    const [free, forced] = ["auto", "required"].map(
      (toolChoice) => format.render({ type: "chat", messages: question, tools, toolChoice }).plan,
    );
    for (let length = 1; length < characters.length; length++) {
      const cut = characters.slice(0, length).join("");
      expect([cut, parse(createParser(forced), [cut]).text]).toEqual([cut, ""]);
      // Left to itself, the model has begun a call once its first marker or name is whole.
      if (/>|\]|"ship"|to=/.test(cut))
        expect([cut, parse(createParser(free), [cut]).text]).toEqual([cut, ""]);
    }
  });

  test("takes either a call or the schema's JSON when given both", () => {
    const input = { schema: { properties: { name: { type: "string" } } } };
    const json = `${name === "Harmony" ? "<|channel|>final<|message|>" : ""}{"name": "ship"}`;
    expect(accepts([PARIS], input)).toBe(true);
    expect(callsOf(parse(parser(input), [...written(format, [PARIS])]))).toEqual([PARIS]);
    expect(allows(parser(input), [...json])).toBe(true);
    expect(parse(parser(input), [...json]).text).toBe('{"name": "ship"}');
  });

  test("any values survive any cutting", () => {
    const text = fc.string({ unit: fc.constantFrom(...'a 0\n"\\<>/{}[],:)|é😀'), maxLength: 12 });
    const values = fc.record(
      { express: fc.boolean(), items: fc.array(text, { maxLength: 2 }), zip: text },
      { requiredKeys: ["zip"], noNullPrototype: true },
    );
    const property = fc.property(values, fc.array(fc.nat()), (given, cuts) => {
      const output = written(format, [["ship", given]]);
      expect(callsOf(parse(parser(), cutUp(output, cuts)))).toEqual([["ship", given]]);
      expect(allows(parser({ toolChoice: "required" }), [output])).toBe(true);
    });
    fc.assert(property, { seed: 1, numRuns: 25 });
  });

  test("any cutting of any output, well formed or not, gives the same parts", () => {
    const whole = written(format, several);
    const fragment = fc.oneof(
      fc.constantFrom(whole, " ", "\n", "Hi", "<|end|>", "<|channel|>analysis<|message|>"),
      fc.nat(whole.length).map((end) => whole.slice(0, end)),
      fc.nat(whole.length).map((start) => whole.slice(start)),
    );
    const property = fc.property(
      fc.array(fragment, { maxLength: 5 }),
      fc.array(fc.nat()),
      (fragments, cuts) => {
        const output = fragments.join("");
        const expected = withoutIds(parse(parser(), [output]));
        expect(withoutIds(parse(parser(), cutUp(output, cuts)))).toEqual(expected);
        expect(withoutIds(parse(parser(), [...output]))).toEqual(expected);
      },
    );
    fc.assert(property, { seed: 2, numRuns: 60 });
  });
});

const parserFor = (template, input) => prepare(formatOf(template), question, input).parser;
const HERMES_CALL = '<tool_call>\n{"name": "now", "arguments": {}}\n</tool_call>';

describe("calls", () => {
  const { Hermes } = TOOL_TEMPLATES;

  test("text runs free until a call begins, and loses only the gap before it", () => {
    const parser = parserFor(Hermes, { tools });
    expect(parser.constraint).toBeUndefined();
    const answer = parse(parser, [...`Let me see.\n\n${HERMES_CALL}`]);
    expect([answer.text, callsOf(answer)]).toEqual(["Let me see.", [["now", {}]]]);
  });

  test("a token that runs past the trigger leaves a grammar for the rest", () => {
    const rest = 'name": "now", "arguments": {}}\n</tool_call>';
    expect(allows(parserFor(Hermes, { tools }), ["<tool_call", '>{"', rest])).toBe(true);
    expect(allows(parserFor(Hermes, { tools }), ["<tool_call", '>{"', rest.replace("now", "rm")])).toBe(
      false,
    );
  });

  test("the generic format ends at a repeated call, and a model's own does not", () => {
    const ROME = ["get_weather", { city: "Rome" }];
    const output = written(formatOf(Hermes), [PARIS, ROME, PARIS, ["now", {}]]);
    expect(say(parserFor(TOOL_TEMPLATES.generic, { tools }), output).calls).toEqual([PARIS, ROME]);
    expect(say(parserFor(Hermes, { tools }), output).calls).toHaveLength(4);
  });

  test("a format that is not in the table is reported, and so is an unknown way to think", () => {
    expect(formatOf(Hermes.replace('"name"', '"tool"')).unknownFormat()).toContain(
      "writes tool calls in a format",
    );
    expect(formatOf(THINKER.replaceAll("think>", "muse>")).unknownFormat()).toContain("marks reasoning");
    expect([THINKER, TOOL_TEMPLATES.generic].map((one) => formatOf(one).unknownFormat())).toEqual([
      undefined,
      undefined,
    ]);
  });

  test("a known format is held to its own template's spacing", () => {
    const compact = formatOf(
      Hermes.replace(
        '": "{{ f.name }}", "arguments": {{ f.arguments | tojson',
        `":"{{ f.name }}","arguments":{{ f.arguments | tojson(separators=(',', ':'))`,
      ),
    );
    const output = written(compact, [PARIS]);
    expect(output).toContain('{"name":"get_weather","arguments":{"city":"Paris","days":5}}');
    expect(say(prepare(compact, question, { tools }).parser, output).calls).toEqual([PARIS]);
  });

  test("what only looks like a call stays text", () => {
    for (const text of ["Use <tool_call>s wisely", "a <tool_", '{"name": "Bob", "arguments": {}}']) {
      expect(parse(parserFor(Hermes, { tools }), [text])).toEqual({ reasoning: "", text, calls: [] });
    }
    expect(parse(parserFor(Hermes), [HERMES_CALL]).text).toBe(HERMES_CALL);
  });

  test.each([
    ["Hermes", '```json\n{"name": "now", "arguments": {}}\n```'],
    ["generic", '{"name":"now", "arguments": {}}'],
    ["Qwen XML", "<function=now>\n</function>"],
    ["Llama 3", '<|python_tag|>{"type": "function", "name": "now", "parameters": {}}'],
    ["Harmony", "<|channel|>commentary to=functions.now <|constrain|>json<|message|>{ }"],
  ])("%s also reads %j", (name, output) => {
    expect(callsOf(parse(parserFor(TOOL_TEMPLATES[name], { tools }), [...output]))).toEqual([["now", {}]]);
    expect(allows(parserFor(TOOL_TEMPLATES[name], { tools }), [...output])).toBe(true);
  });

  test.each([
    [{ type: "string" }, "5", "5"],
    [{ type: "string" }, '{"a": 1}', '{"a": 1}'],
    [{ type: "string" }, "  two\nlines\n", "  two\nlines\n"],
    [{ type: "integer" }, "5", 5],
    [{ type: "boolean" }, "True", true],
    [{ type: ["string", "integer"] }, "02134", "02134"],
    [{ anyOf: [{ type: "string" }, { type: "null" }] }, "null", null],
    [{ anyOf: [{ type: "string" }, { type: "null" }] }, "5", "5"],
    [{ $ref: "#/$defs/list" }, '["</parameter>"]', ["</parameter>"]],
    [{ enum: ["1", "2"] }, "1", "1"],
  ])("a tagged value of %j written %j is %j", (schema, text, value) => {
    const tool = { name: "f", parameters: { properties: { x: schema }, $defs: { list: { type: "array" } } } };
    const output = [
      ...`<tool_call>\n<function=f>\n<parameter=x>\n${text}\n</parameter>\n</function>\n</tool_call>`,
    ];
    const parser = () => parserFor(TOOL_TEMPLATES["Qwen XML"], { tools: [tool] });
    expect(callsOf(parse(parser(), output))).toEqual([["f", { x: value }]]);
    expect(allows(parser(), output)).toBe(true);
  });

  test("an ID that the model wrote is kept, unless the conversation has it already", () => {
    const format = formatOf(TOOL_TEMPLATES["Mistral with IDs"]);
    const history = [
      ...question,
      assistant("", { toolCalls: [call("abcdefghi", "now", {})] }),
      result("abcdefghi", ""),
    ];
    const idAfter = (messages) =>
      parse(prepare(format, messages, { tools }).parser, ["[TOOL_CALLS]now[CALL_ID]abcdefghi[ARGS]{}"])
        .calls[0].id;
    expect(idAfter(question)).toBe("abcdefghi");
    expect(idAfter(history)).toStartWith("call_");
  });

  test.each(["Hermes", "Qwen XML", "Gemma"])("%s holds sixty large tools", (name) => {
    const field = (index) => [
      `p${index}`,
      { type: "string", maxLength: index === 0 ? 500_000 : 100 + index * 37 },
    ];
    const many = Array.from({ length: 60 }, (_, index) => ({
      name: `tool${index}`,
      parameters: {
        properties: Object.fromEntries(Array.from({ length: index }, (_, at) => field(at))),
        required: ["p1"],
      },
    }));
    const format = formatOf(TOOL_TEMPLATES[name]);
    const accepts = (values) =>
      allows(prepare(format, question, { tools: many, toolChoice: "required" }).parser, [
        written(format, [["tool59", values]], many),
      ]);
    expect(accepts({ p58: "late", p1: "b", p0: "a".repeat(3000) })).toBe(true);
    expect(accepts({ p58: "late" })).toBe(false);
  });

  test("a choice of a tool that is not there is refused", () => {
    expect(() => parserFor(Hermes, { tools, toolChoice: { name: "rm" } })).toThrow(
      '"rm", which is not among the tools',
    );
    expect(() => parserFor(Hermes, { toolChoice: "required" })).toThrow("there are no tools");
  });
});

describe("reasoning", () => {
  const schema = { properties: { n: { type: "integer" } }, required: ["n"] };
  const ANSWERS = [
    [HYBRID, ["<think>", "\nHm {\n", "</think>", "\n\n"]],
    [THINKER, ["Hm {\n", "</think>", "\n\n"]],
    [
      HARMONY,
      ["<|channel|>analysis<|message|>", "Hm {", "<|end|>", "<|start|>assistant<|channel|>final<|message|>"],
    ],
  ];

  test.each(ANSWERS.map((_, index) => index))("is split from the text however it is cut (%d)", (index) => {
    const [template, lead] = ANSWERS[index];
    const property = fc.property(fc.array(fc.nat()), (cuts) => {
      const answer = parse(parserFor(template), cutUp(`${lead.join("")}Four </think> ok `, cuts));
      expect(answer).toEqual({ reasoning: "Hm {", text: "Four </think> ok ", calls: [] });
    });
    fc.assert(property, { seed: 3, numRuns: 100 });
  });

  test.each(ANSWERS.map((_, index) => index))("runs free, and a schema holds after it (%d)", (index) => {
    const [template, lead] = ANSWERS[index];
    const parser = parserFor(template, { schema });
    parser.push(lead.slice(0, -2).join(""));
    expect(parser.constraint).toBeUndefined();
    expect(allows(parserFor(template, { schema }), [...lead, '{"n": 4}'])).toBe(true);
    expect(allows(parserFor(template, { schema }), [...lead, "Four"])).toBe(false);
    expect(parse(parserFor(template, { schema }), [...lead, '{"n": 4}']).text).toBe('{"n": 4}');
  });

  test.each(ANSWERS.map((_, index) => index))("can be ended by force (%d)", (index) => {
    const [template, lead] = ANSWERS[index];
    const thinking = lead.slice(0, -2);
    for (const input of [{}, { schema }]) {
      const parser = parserFor(template, input);
      expect(parser.reasoningEnd !== undefined).toBe(template === THINKER);
      for (const piece of thinking) parser.push(piece);
      const header = template === HARMONY && input.schema ? "<|channel|>final<|message|>" : "";
      const rest = [...parser.reasoningEnd, ...header, ...'{"n": 4}'];
      expect(parse(parser, rest).text).toBe('{"n": 4}');
      expect(parser.reasoningEnd).toBeUndefined();
      expect(allows(parserFor(template, input), [...thinking, ...rest])).toBe(true);
    }
  });

  test("a model that may think may also answer at once", () => {
    expect(parse(parserFor(HYBRID), [..." <b>Hi"]).text).toBe(" <b>Hi");
    expect(allows(parserFor(HYBRID, { schema }), ['{"n": 4}'])).toBe(true);
    expect(allows(parserFor(HYBRID, { schema }), ["Four"])).toBe(false);
  });

  test("a required call waits for the reasoning, and one drafted there is not made", () => {
    const output = [`Maybe ${HERMES_CALL}`, "</think>", "\n\n", HERMES_CALL];
    expect(allows(parserFor(THINKER, { tools, toolChoice: "required" }), output)).toBe(true);
    const answer = parse(parserFor(THINKER, { tools, toolChoice: "required" }), output);
    expect([answer.reasoning, answer.calls.length]).toEqual([output[0], 1]);
  });

  test("a stray control token is hidden, but the same text in plain tokens is not", () => {
    const parser = parserFor(HYBRID);
    const parts = [
      ["<think>", true],
      ["a", false],
      ["</think>", true],
      ["<|pad|>", true],
      ["<|pad|>", false],
    ];
    expect(collect(parts.flatMap(([text, control]) => parser.push(text, control)))).toMatchObject({
      reasoning: "a",
      text: "<|pad|>",
    });
  });
});
