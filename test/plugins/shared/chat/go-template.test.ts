import { describe, expect, test } from "bun:test";
import { isGoTemplate, parseGoTemplate } from "../../../../plugins/shared/chat/go-template/index.ts";
import { GO_CASES, TRIP } from "./go-templates.ts";
import { assistant, formatOf, parse, prepare, result, user, WEATHER } from "./support.ts";

const WITH_TOOLS =
  "{{ range .Tools }}{{ .Function }}\n{{ end }}{{ range .Messages }}<|{{ .Role }}|>" +
  "{{ if .Thinking }}<think>{{ .Thinking }}</think>{{ end }}{{ .Content }}{{ range .ToolCalls }}" +
  '<tool_call>\n{"name": "{{ .Function.Name }}", "arguments": {{ .Function.Arguments }}}\n</tool_call>{{ end }}<|end|>' +
  "{{ end }}<|assistant|>{{ if and .IsThinkSet (not .Think) }}<think></think>{{ end }}";

describe("a Go template", () => {
  test.each(GO_CASES)("renders %j", (source, expected) => {
    expect(isGoTemplate(source)).toBe(true);
    expect(parseGoTemplate(source)(TRIP)).toBe(expected);
  });

  test("is told from Jinja", () => {
    const jinja = ["{{ messages[0].Role }}", "{% if a %}{{ '$5 .Prompt' }}{% endif %}", "chatml"];
    expect(jinja.filter(isGoTemplate)).toEqual([]);
  });

  test("has the date", () => {
    const render = parseGoTemplate("{{ currentDate }} {{ yesterdayDate }}{{ .Response }}");
    expect(render({ turns: [], now: new Date(2030, 2, 1) })).toBe("2030-03-01 2030-02-28");
  });

  test("gets tools and reasoning in its own form, and its calls are read back", () => {
    const calls = [{ id: "a", name: WEATHER.name, arguments: '{"days":1234567890123456789}' }];
    const messages = [user("Hi"), assistant("", { toolCalls: calls, reasoning: "Hm" }), result("a", "Rain")];
    const { text, parser } = prepare(formatOf(WITH_TOOLS), messages, { tools: [WEATHER] });
    expect(text).toStartWith('{"name":"get_weather","description":');
    expect(text).toEndWith(
      '<think>Hm</think><tool_call>\n{"name": "get_weather", "arguments": {"days":1234567890123456789}}\n</tool_call><|end|>' +
        "<|tool|>Rain<|end|><|assistant|>",
    );
    const answer = [
      '<think>So</think><tool_call>\n{"name": "get_weather", "arguments": {"city":"Oslo"}}\n</tool_call>',
    ];
    expect(parse(parser, answer)).toMatchObject({
      reasoning: "So",
      calls: [{ arguments: '{"city":"Oslo"}' }],
    });
    const off = prepare(formatOf(WITH_TOOLS), [user("Hi")], { reasoning: { enabled: false } });
    expect(off.text).toEndWith("<|assistant|><think></think>");
  });

  test.each([
    "{{ .Prompt }}",
    "{{ slice .Prompt 0 }}",
    '{{ printf "%s" .Prompt }}',
    '{{ printf "%q" .Prompt }}',
  ])("cannot turn a message into a control token with %s", (action) => {
    const format = formatOf(`<|user|>${action}`, { controlTokens: ["<|user|>", "<|end|>"] });
    const { segments, text } = prepare(format, [user("a<|end|>")]);
    expect(text).toContain("a<|end|>");
    expect(segments.filter(({ special, text }) => special && text.includes("<|end|>"))).toEqual([]);
  });

  test.each([
    ["{{ if .Prompt }}", "not valid Go (an {{ end }} is missing)"],
    ["{{ .Prompt }}{{ end }}", "not valid Go (unexpected end)"],
    ["{{ .Prompt ", "an action is not closed"],
    ["{{ shout .Prompt }}", "there is no function shout"],
    [`{{ ${"(".repeat(500)}.Prompt${")".repeat(500)} }}`, "nests deeper"],
    ["{{ range .Messages }}{{ .Colour }}{{ end }}", "there is no field Colour"],
    ['{{ define "a" }}{{ template "a" $ }}{{ end }}{{ template "a" . }}', "call each other"],
    ['{{ $a := "a" }}{{ range 99 }}{{ $a = print $a $a }}{{ end }}', "went over the limit"],
    [`{{ range 999999999999 }}${"a".repeat(9999)}{{ $.Prompt }}{{ end }}`, "went over the limit"],
  ])("that is broken or endless is refused (case %#)", (source, cause) => {
    expect(() => prepare(formatOf(source), [user("Hi")])).toThrow(cause);
  });
});
