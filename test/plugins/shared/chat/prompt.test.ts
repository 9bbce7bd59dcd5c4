import { describe, expect, test } from "bun:test";
import fc from "fast-check";
import { assistant, call, formatOf, parse, prepare, result, SHIP, system, user, WEATHER } from "./support.ts";
import { HARMONY, HYBRID, PLAIN, STRICT, THINKER, TOOL_TEMPLATES } from "./templates.ts";

const render = (template, messages, input) => prepare(formatOf(template), messages, input).text;
const evaluate = (template, templateArguments) => render(template, [user("hi")], { templateArguments });
const tools = [WEATHER];
const paris = call("toolu_01", "get_weather", { city: "Paris" });
const rome = call("toolu_02", "get_weather", { city: "Rome" });

describe("Jinja", () => {
  test.each([
    ["{{ '\\n a \\n'.strip('\\n') }}|{{ 'xax'.lstrip('x') }}|{{ ' a ' | trim }}", " a |ax|a"],
    [
      "{{ [1, 'a', true, none, {'k': \"it's\"}] }}{{ false | string }}",
      `[1, 'a', True, None, {'k': "it's"}]False`,
    ],
    ["{{ {'b': [1, {}], 'a': 'é\\n'} | tojson }}", '{"b": [1, {}], "a": "é\\n"}'],
    [
      "{{ {'b': [1], 'a': 'é'} | tojson(indent=1, sort_keys=true, ensure_ascii=true) }}",
      '{\n "a": "\\u00e9",\n "b": [\n  1\n ]\n}',
    ],
    ["{{ 'abcde'[1:-1] }}{{ 'abcde'[::-1] }}{{ 'abcde'[3:0:-2] }}{{ [1, 2][-1] }}", "bcdedcbadb2"],
    [
      "{{ 'a,b,c'.split(',', 1) }}{{ 'a,b,c'.rsplit(',', 1) }}{{ ' a  b'.split() }}",
      "['a', 'b,c']['a,b', 'c']['a', 'b']",
    ],
    ["{{ '<{}{x}>'.format(1, x='y') }}{{ 'aaa'.replace('a', 'b', 2) }}{{ '-'.join([1, 2]) }}", "<1y>bba1-2"],
    [
      "{% set l = [{'a': 0}, {'a': 0}, {'a': 1}, {'a': 0}] %}{% for i in [0, 1, 3, 2, 3, 3] %}{% set n = namespace(found=false) %}{% for x in l[i:] %}{% if x.a %}{% set n.found = true %}{% endif %}{% endfor %}{{ n.found | int }}{{ l[3].update(a=1) if loop.index == 5 }}{% endfor %}",
      "110101",
    ],
    [
      "{% set n = namespace(done=false) %}{% for i in range(10 ** 12, 0, -1) %}{% if not n.done %}{{ loop.nextitem % 10 }}{% set n.done = loop.index == 3 %}{% endif %}{% endfor %}",
      "987",
    ],
    ["{% set l = [1] %}{% set _ = l.append(2) %}{{ l.pop(0) }}{{ l }}", "1[2]"],
    ["{% for n in range(9) if n is odd %}{{ n }}{% if n > 4 %}{% break %}{% endif %},{% endfor %}", "1,3,5"],
    [
      "{% set n = namespace(a=0) %}{% set b = 0 %}{% for i in [1, 2] %}{% set n.a = n.a + i %}{% set b = i %}{% endfor %}{{ n.a }}{{ b }}",
      "30",
    ],
    ["{% macro m(a, b=2) %}{{ a }}{{ b }}{{ caller() }}{% endmacro %}{% call m(1) %}c{% endcall %}", "12c"],
    ["{{ [{'a': 2}, {'a': 0}, {'a': 1}] | selectattr('a') | map(attribute='a') | sort | join('<') }}", "1<2"],
    ["{{ {'items': 1}.items }}{{ {'items': 1}.items() }}{{ {1: 'a'}[1] }}", "1[['items', 1]]a"],
    [
      "{{ 1 is sameas true }} {{ true is not sameas false and 6 is divisibleby(3) }} {{ 2 is in [1] }} {{ none }}",
      "False True False None",
    ],
    ["{{ 'a' }}\n  {% generation %}\n{%- if true %}b{% endif %}{% endgeneration %}", "a\nb"],
    ["{{ missing | default('d') }}{{ missing.deeper }}{{ -7 % 3 }}{{ 7 // 2 }}{{ 'ab' * 2 }}", "d23abab"],
    [
      "{% filter upper %}a{% endfilter %}{{ 'a\\nb' | indent(2) }}{{ '3x' | int }}{{ [1, 1, 2] | unique | length }}",
      "Aa\n  b32",
    ],
  ])("%s", (template, expected) => expect(evaluate(template)).toBe(expected));

  test("reaches nothing of the host", () => {
    const names = ["constructor", "__proto__", "__class__", "prototype", "toString", "call"];
    const subjects = ["''", "[]", "{}", "messages", "messages[0]", "range", "namespace()"];
    for (const subject of subjects) {
      for (const name of names) {
        expect(evaluate(`{% set v = ${subject} %}{{ v.${name} is defined }}`)).toBe("False");
        expect(() => evaluate(`{% set v = ${subject} %}{{ v.${name}() }}`)).toThrow("is not a function");
      }
    }
    expect(evaluate("{{ process }}{{ globalThis }}{{ require }}.")).toBe(".");
  });

  const doubling = (start, step) =>
    `{% set n = namespace(v=${start}) %}{% for i in range(64) %}{% set n.v = ${step} %}{% endfor %}{{ n.v }}`;
  test.each([
    ["a huge range", "{% for i in range(10 ** 12) %}{% endfor %}"],
    [
      "nested loops",
      "{% set r = range(99999) %}{% for i in r %}{% for j in r %}{% break %}{% endfor %}{% endfor %}",
    ],
    ["a doubling string", doubling("'ab'", "n.v + n.v")],
    ["a doubling list", doubling("[1]", "n.v + n.v")],
    ["a tree of shared lists", doubling("['a' * 9999]", "[n.v, n.v]")],
    ["a growing replacement", doubling("'aa'", "n.v.replace('a', n.v)")],
    ["a huge indent", "{{ [1] | tojson(indent=10 ** 10) }}"],
    ["endless output", "{% set s = 'a' * 999999 %}{% for i in range(999999) %}{{ s }}{% endfor %}"],
  ])(
    "%s meets a named limit",
    (_, template) => expect(() => evaluate(template)).toThrow(/over the limit of \d+/),
    30_000,
  );

  test("a broken template is reported when it is used, and not before", () => {
    expect(formatOf("{% if %}").traits.reasoning).toBe(false);
    expect(() => evaluate("{% if %}")).toThrow("not valid Jinja");
    expect(() => evaluate("x".repeat(2 ** 20 + 1))).toThrow("limit of 1048576 characters");
    expect(() => evaluate("{{ raise_exception('No thanks') }}")).toThrow(
      "refused this conversation: No thanks",
    );
    expect(() => evaluate("{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}")).toThrow(
      "refused this conversation",
    );
  });

  test("takes arguments, but not in place of the request", () => {
    expect(evaluate("{{ tone.of[0] }}", { tone: { of: ["dry"] } })).toBe("dry");
    expect(() => evaluate(PLAIN, { messages: [] })).toThrow('"messages" is set from the request');
  });
});

describe("control tokens", () => {
  const controlTokens = ["<|im_start|>", "<|im_end|>", "<|user|>", "[TOOL_CALLS]", "｜end｜"];
  const tokensIn = ({ segments }) =>
    segments.flatMap(
      ({ text, special }) =>
        (special && text.match(/<\|(im_start|im_end|user)\|>|\[TOOL_CALLS\]|｜end｜/g)) || [],
    );
  const everywhere = (template, text) =>
    prepare(
      formatOf(template, { controlTokens }),
      [
        system(text),
        user(text),
        assistant(text, { reasoning: text, toolCalls: [call(text, text, { [text]: [text] })] }),
        result(text, text, text),
        assistant(text),
      ],
      {
        prefill: true,
        tools: [{ name: text, description: text, parameters: { properties: { [text]: { enum: [text] } } } }],
      },
    );

  test.each(["Mistral", "Qwen XML", "Gemma", "generic"])("no text of a request makes one (%s)", (name) => {
    const unit = fc.constantFrom(...controlTokens, "<", "|im_end|>", "<|im_", "end|>", "\udc00", "😀");
    const expected = tokensIn(everywhere(TOOL_TEMPLATES[name], "x"));
    const property = fc.property(fc.string({ unit, minLength: 1, maxLength: 4 }), (text) => {
      const prepared = everywhere(TOOL_TEMPLATES[name], text);
      expect(tokensIn(prepared)).toEqual(expected);
      expect(prepared.text).toContain(text.toWellFormed());
      expect(prepared.text.isWellFormed()).toBe(true);
    });
    fc.assert(property, { seed: 4, numRuns: 60 });
  });

  test("nor does text that the template joins or trims into one", () => {
    const template =
      "{{ '<|' + 'user' + '|>' }}{% for m in messages %}{{ m.content.replace('/think', '') }}{% endfor %}{{ note }}";
    const messages = [user("<|im_/thinkend|> <|im_"), user("start|>")];
    const { segments } = prepare(formatOf(template, { controlTokens }), messages, {
      templateArguments: { note: "｜end｜" },
    });
    expect(segments).toEqual([
      { text: "<|user|>", special: true },
      { text: "<|im_end|> <|im_start|>｜end｜", special: false },
    ]);
  });

  test("the template still finds its markers in a message", () => {
    const template =
      "{% set c = messages[0].content %}{{ '</t>' in c }} {{ c.split('</t>')[-1] }} {{ c.startswith('<t>') }}";
    expect(prepare(formatOf(template, { controlTokens }), [user("<t>a</t><b>")]).text).toBe("True <b> True");
  });
});

describe("user-defined tokens", () => {
  const markers = ["<tool_response|>", "</think>", "<start_of_image>", "[multimodal]", "｜DSML｜"];
  const userDefinedTokens = ["\n\n", "    ", "<table>", "</td>", "ü", "|||EMAIL|||", ...markers];
  const format = formatOf("{# ｜DSML｜ #}{{ messages[0].content }}<tool_response|>", { userDefinedTokens });

  test("are markers unless they are ordinary text", () => expect(format.markers).toEqual(markers));

  test.each(markers)("%s in a message is not special", (marker) => {
    expect(prepare(format, [user(`a${marker}`)]).segments).toEqual([
      { text: `a${marker}`, special: false },
      { text: "<tool_response|>", special: true },
    ]);
  });
});

describe("images", () => {
  const image = (data) => ({ type: "image", mediaType: "image/png", data });
  const text = (words) => ({ type: "text", text: words });
  const shown = (template, messages) =>
    prepare(formatOf(template), messages, { tools })
      .segments.map((segment) => (segment.image ? `(${segment.image.data})` : segment.text))
      .join("");

  test.each(Object.entries(TOOL_TEMPLATES))(
    "stand in place, with no space around them (%s)",
    (_, template) => {
      const messages = [
        { role: "user", content: [text("A"), text("B"), image("one"), image("two"), text("C\udfff0\udfff")] },
        assistant("", { toolCalls: [paris] }),
        { ...result(paris.id, ""), content: [image("three"), text("D")] },
      ];
      expect(shown(template, messages)).toMatch(/A\nB\(one\)\(two\)C\ufffd0\ufffd.*\(three\)D/s);
    },
  );

  test("one that the template leaves out is an error", () => {
    const messages = [{ role: "user", content: [image("one")] }, assistant("A"), user("B")];
    expect(() => shown("{{ messages[-1].content }}", messages)).toThrow("leaves out a message");
  });
});

test("the preamble ends at the last control token that other conversations share", () => {
  const format = formatOf(HYBRID, { controlTokens: ["<|im_start|>", "<|im_end|>"] });
  const { segments } = prepare(format, [system("Rules"), user("A"), assistant("B"), user("C")], { tools });
  expect(segments.map(({ endsPreamble }) => endsPreamble)).toEqual([true, undefined]);
  expect(segments[0].text).toEndWith("Rules<|im_end|>\n<|im_start|>");
  expect(prepare(format, [user("A")]).segments).toHaveLength(1);
});

describe("messages", () => {
  test("a model with no template gets ChatML, and one with a tool template uses it for tools", () => {
    expect(render(undefined, [user("Hi")])).toBe("<|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\n");
    const format = formatOf("plain {{ messages[0].content }}", { toolTemplate: TOOL_TEMPLATES.Hermes });
    expect(prepare(format, [user("Hi")]).text).toBe("plain Hi");
    expect(prepare(format, [user("Hi")], { tools }).text).toStartWith("<|im_start|>tools");
  });

  test("a template that wants content as a list gets one", () => {
    expect(render("{% for part in messages[0].content %}{{ part.text }}{% endfor %}", [user("Hi")])).toBe(
      "Hi",
    );
  });

  const late = [system("Rules"), user("A"), assistant("B"), user("C"), system("Note")];

  test("a late system message stays in place", () => {
    expect(render(PLAIN, late)).toContain("C<|im_end|>\n<|im_start|>system\nNote");
  });

  test.each([
    [
      "refuses",
      "{% for m in messages %}{{ raise_exception('No') if m.role == 'system' and not loop.first }}[{{ m.role }}]{{ m.content }}{% endfor %}",
    ],
    [
      "drops",
      "{% for m in messages %}{% if m.role != 'system' or loop.first %}[{{ m.role }}]{{ m.content }}{% endif %}{% endfor %}",
    ],
    [
      "hoists",
      "{% for m in messages if m.role == 'system' %}[system]{{ m.content }}{% endfor %}{% for m in messages if m.role != 'system' %}[{{ m.role }}]{{ m.content }}{% endfor %}",
    ],
  ])("and becomes user text where the template %s it", (_, template) => {
    expect(render(template, late)).toBe("[system]Rules[user]A[assistant]B[user]C[user]Note");
  });

  test("a strict template gets its system text as the user's, and turns that alternate", () => {
    expect(render(STRICT, late)).toBe("<s>[user]Rules\nA[assistant]B[user]C\n\nNote[assistant]");
    expect(render(STRICT, [assistant("Hi"), assistant("there"), user("A")])).toBe(
      "<s>[user][assistant]Hi\n\nthere[user]A[assistant]",
    );
  });

  test.each(["Llama 3", "Harmony"])("%s gets parallel calls one at a time, each with its result", (name) => {
    const messages = [
      user("A"),
      assistant("", { toolCalls: [paris, rome] }),
      result(rome.id, "hot"),
      result(paris.id, "wet"),
    ];
    expect(render(TOOL_TEMPLATES[name], messages, { tools })).toMatch(/Paris.*wet.*Rome.*hot/s);
  });

  test("tools that the template trips over are listed for it", () => {
    const template = `{% for t in tools %}{{ t.function.name + ':' + t.function.parameters.type }}{% endfor %}${TOOL_TEMPLATES.Hermes}`;
    expect(render(template, [user("A")], { tools })).toStartWith("get_weather:object");
    const odd = { name: "odd", parameters: { type: ["object"] } };
    expect(render(template, [user("A")], { tools: [odd] })).toMatch(
      /^<\|im_start\|>system\nYou have these tools:.*"odd"/s,
    );
  });

  test.each(Object.entries(TOOL_TEMPLATES))(
    "arguments keep their spelling and order (%s)",
    (name, template) => {
      const given = '{"a":1234567890123456789,"b":[1.0,-0,1E400,0.10],"c":{"z":"\\"1\\":","10":1,"9":2}}';
      const messages = [
        user("A"),
        assistant("", { toolCalls: [{ ...paris, arguments: given }] }),
        result(paris.id, ""),
      ];
      const text = render(template, messages, { tools }).replace(/[ "]/g, "");
      expect(text).toMatch(/1234567890123456789.*\[1\.0,-0,1E400,0\.10\]/s);
      expect(text).toMatch(name === "Gemma" ? /10:1,9:2,z:/ : /\{z:\\1\\:,10:1,9:2\}/);
    },
  );

  test("a template computes with such a number as with any other", () => {
    const template =
      "{% set n = '[2.0, 12345678901234567890]' | fromjson %}{{ n[0] + 1 }} {{ n[0] == 2 }} {{ n | select('float') | list }} {{ n[1] is number }} {{ 'n' + n[1] | string }}";
    expect(evaluate(template)).toBe("3 True [2.0] True n12345678901234567890");
  });

  test("a tool that is loaded later is described there, and can be called", () => {
    const found = { ...result(paris.id, "Found"), loadedTools: [SHIP.name, "gone"] };
    const messages = [
      user("A"),
      assistant("", { toolCalls: [paris] }),
      found,
      { ...user("B"), loadedTools: [SHIP.name] },
    ];
    const { text, parser } = prepare(formatOf(HYBRID), messages, { tools: [WEATHER, SHIP] });
    expect(text).toStartWith(render(HYBRID, [user("A")], { tools }));
    expect(text.split("Send a parcel")).toEqual([
      expect.stringContaining("Found"),
      expect.stringContaining("\nB"),
    ]);
    const output = '<tool_call>\n{"name": "ship", "arguments": {"zip": "1"}}\n</tool_call>';
    expect(parse(parser, [output]).calls).toMatchObject([{ name: "ship" }]);
    expect(render(HYBRID, messages, { tools: [SHIP] })).toMatch(/Send a parcel.*Found/s);
  });

  test("Harmony gets a late system message from the developer", () => {
    expect(render(HARMONY, late)).toContain("C<|end|><|start|>developer<|message|>Note<|end|>");
  });

  test("a call that was cut short does not fail later requests", () => {
    const messages = [
      user("A"),
      assistant("", { toolCalls: [{ ...paris, arguments: '{"city": "Par' }] }),
      result(paris.id, "?"),
    ];
    expect(render(TOOL_TEMPLATES["Qwen XML"], messages, { tools })).toContain('{"city": "Par');
  });

  test.each(Object.entries({ ...TOOL_TEMPLATES, HYBRID, STRICT }))(
    "each prompt extends the last (%s)",
    (_, template) => {
      const steps = [
        [system("Rules"), user("A")],
        [
          assistant("", { reasoning: "Hm", toolCalls: [paris, rome] }),
          result(paris.id, "wet"),
          result(rome.id, "hot"),
          system("Note"),
        ],
        [assistant("B"), user("C"), user("D")],
      ];
      const prompts = steps.map((_, index) => render(template, steps.slice(0, index + 1).flat(), { tools }));
      expect(prompts[1]).toStartWith(prompts[0]);
      expect(prompts[2]).toStartWith(prompts[1]);
      expect(prompts[2]).toMatch(/Rules.*A.*Paris.*wet.*hot.*Note.*B.*C.*D/s);
      expect(render(template, steps[0], { tools, toolChoice: "none" })).toBe(prompts[0]);
    },
  );
});

describe("the start of the answer", () => {
  const after = (template, messages, input) => {
    const { text, parser } = prepare(formatOf(template), [user("Q"), ...messages], input);
    return [text.replace(/^.*?Q.*?assistant\n?/s, ""), parse(parser, [" x"])];
  };
  const as = (field, delta) => expect.objectContaining({ [field]: delta });
  const off = { reasoning: { enabled: false } };

  test("reasoning is turned off by the template's switch, or else by an empty thought", () => {
    expect(after(HYBRID, [], off)).toEqual(["<think>\n\n</think>\n\n", as("text", "x")]);
    expect(after(THINKER, [], {})).toEqual(["<think>\n", as("reasoning", "x")]);
    expect(after(THINKER, [], off)).toEqual(["<think>\n\n</think>\n\n", as("text", "x")]);
    expect(after(HARMONY, [], off)[0]).toBe("<|channel|>analysis<|message|><|end|><|start|>assistant");
    expect(after(PLAIN, [], off)).toEqual(["", as("text", " x")]);
  });

  test("effort reaches the template", () => {
    expect(
      render("{{ reasoning_effort }}", [user("Q")], { reasoning: { enabled: true, effort: "high" } }),
    ).toBe("high");
  });

  test("reasoning sent back goes in the field that the template reads", () => {
    const messages = [user("Q"), assistant("A", { reasoning: "Hm" }), user("R")];
    expect(render(HYBRID, messages)).toContain("<think>\nHm\n</think>\n\nA");
    expect(render(HARMONY, messages)).toContain("analysis<|message|>Hm<|end|>");
  });

  test("a prefill is continued, and only what follows it is returned", () => {
    const prefill = { prefill: true };
    expect(after(PLAIN, [assistant("It is")], prefill)).toEqual(["It is", as("text", " x")]);
    expect(after(THINKER, [assistant("It is")], prefill)).toEqual([
      "<think>\n\n</think>\n\nIt is",
      as("text", " x"),
    ]);
    expect(after(HYBRID, [assistant("", { reasoning: "So" })], prefill)).toEqual([
      "<think>\nSo",
      as("reasoning", " x"),
    ]);
    expect(after(THINKER, [assistant("<think>So")], prefill)).toEqual(["<think>\nSo", as("reasoning", " x")]);
    expect(after(THINKER, [assistant("<think>So</think> It is")], prefill)[0]).toBe(
      "<think>\nSo\n</think>\n\nIt is",
    );
    expect(after(HARMONY, [assistant("It is")], prefill)).toEqual([
      expect.stringMatching(/final<\|message\|>It is$/),
      as("text", " x"),
    ]);
    expect(() => after(PLAIN, [assistant("", { toolCalls: [paris] })], prefill)).toThrow(
      "cannot be continued",
    );
  });
});
