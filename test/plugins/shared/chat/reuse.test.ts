import { afterEach, describe, expect, setSystemTime, test } from "bun:test";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ConversationDates } from "../../../../plugins/shared/chat/prompt/dates.ts";
import { assistant, formatOf, prepare, system, user, WEATHER } from "./support.ts";
import { HYBRID, PLAIN, STRICT } from "./templates.ts";

describe("what a system text says of one session", () => {
  const long = [{ ...WEATHER, description: "Look it up. ".repeat(400) }];
  const layout = (texts, tools = long, template = PLAIN) =>
    prepare(formatOf(template), [...texts.map(system), user("Q")], { tools })
      .text.replace(/\s*You have these tools.*plain words\./s, "TOOLS")
      .replace(/(<\|im_end\|>\n)?<\|im_start\|>([a-z]+)\n?/g, "[$2]");

  test.each([
    ["A\n\nWorking directory: /srv/app\n\n# B\nC", "A", "Working directory: /srv/app\n\n# B\nC"],
    ["A\n\nFolder: C:\\code", "A", "Folder: C:\\code"],
    ["A\n\nToday's date is 2 May 2031.", "A", "Today's date is 2 May 2031."],
    [
      "A\n\n# M\n\nIn `/Users/a/m`.\n\n```\n\n# x\n```\n\n## N\n\n# B",
      "A\n\n# B",
      "# M\n\nIn `/Users/a/m`.\n\n```\n\n# x\n```\n\n## N",
    ],
    ["You are in /home/a.", "", "You are in /home/a."],
  ])("goes behind long tools: %j", (text, stable, session) => {
    expect(layout([text])).toBe(`[system]${stable}TOOLS[system]${session}[user]Q[assistant]`);
  });

  test.each([
    "See https://example.org/home/a and src/tmp/b.",
    "```\ncd /home/a\n```",
    "Write /path/to/file.",
  ])("is not found in %j", (text) => expect(layout([text])).toBe(`[system]${text}TOOLS[user]Q[assistant]`));

  test("stays where it is beside short tools", () => {
    expect(layout(["A\n\nIn /home/a"], [WEATHER])).toBe("[system]A\n\nIn /home/aTOOLS[user]Q[assistant]");
  });

  test("is user text where the template has one system message, or none", () => {
    expect(layout(["A", "B", "In /home/a"], long, STRICT)).toMatch(
      /^<s>\[user\]A\s+BTOOLS\s+In \/home\/a\s+Q/,
    );
  });

  test("is user text on a template with one system message only if the caller allows it", () => {
    const format = formatOf(`{{ raise_exception('No') if messages[1].role == 'system' }}${HYBRID}`);
    const turnsWith = (sessionMayMove) =>
      prepare(format, [system("A\n\nIn /home/a"), user("Q")], { tools: long, sessionMayMove })
        .text.split("<|im_start|>")
        .slice(2, -1);
    expect(turnsWith(undefined)).toEqual(["system\nA\n\nIn /home/a<|im_end|>\n", "user\nQ<|im_end|>\n"]);
    expect(turnsWith(true)[1]).toBe("user\nIn /home/a<|im_end|>\n");
  });

  test("is outside the preamble", () => {
    const format = formatOf(PLAIN, { controlTokens: ["<|im_start|>", "<|im_end|>"] });
    const { segments } = prepare(format, [system("A\n\nIn /home/a"), user("Q")], { tools: long });
    expect(segments[0].endsPreamble).toBe(true);
    expect(segments[1].text).toStartWith("system\nIn /home/a");
  });
});

describe("the date", () => {
  afterEach(() => setSystemTime());
  const format = formatOf("{{ strftime_now('%d') }}/{{ date_string }}");
  const dayOf = (dates, day, messages, cache = {}) => {
    setSystemTime(new Date(2031, 4, day, 12));
    return format.render({ type: "chat", messages }, undefined, dates.of(messages, cache)).prompt[0].text;
  };
  const [first, second] = [[user("A")], [user("A"), assistant("B"), user("C")]];

  test("is looked after only for a template that tells it", () => {
    expect([format.traits.date, formatOf(PLAIN).traits.date]).toEqual([true, false]);
  });

  test("stays that of a conversation's beginning, across a restart and a torn file", () => {
    const folder = mkdtempSync(join(tmpdir(), "berth-dates-"));
    try {
      const file = join(folder, "model/dates");
      expect(dayOf(new ConversationDates(file), 1, first)).toBe("01/01 May 2031");
      expect(dayOf(new ConversationDates(file), 2, second)).toBe("01/01 May 2031");
      writeFileSync(file, "0123", { flag: "a" });
      expect(dayOf(new ConversationDates(file), 3, [...second, assistant("D"), user("E")])).toBe(
        "01/01 May 2031",
      );
      expect(dayOf(new ConversationDates(join(file, "unwritable")), 3, second)).toBe("03/03 May 2031");
    } finally {
      rmSync(folder, { recursive: true });
    }
  });

  test("is today's for a new conversation, for fixed examples, for another key and without the cache", () => {
    const dates = new ConversationDates(undefined);
    dayOf(dates, 1, second);
    expect(dayOf(dates, 2, second)).toStartWith("02");
    dayOf(dates, 2, first);
    expect(dayOf(dates, 3, second, { cacheScope: "other" })).toStartWith("03");
    expect(dayOf(dates, 3, second, { cachePrompt: false })).toStartWith("03");
    expect(dayOf(dates, 3, first)).toStartWith("03");
  });
});
