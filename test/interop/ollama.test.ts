// Holds Berth to Ollama's own source, which BERTH_TEST_OLLAMA names. It needs Go.
import { describe, expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { parseGoTemplate } from "../../plugins/shared/chat/go-template/index.ts";
import { GO_CASES, TRIP } from "../plugins/shared/chat/go-templates.ts";
import { formatOf, prepare } from "../plugins/shared/chat/support.ts";
import { Sandbox } from "../support/berth.ts";
import { miniLmGguf } from "../support/gguf-models.ts";

const source = process.env.BERTH_TEST_OLLAMA;
const SLOW = 600_000;

async function go([command, ...args], { input = "", env = process.env }) {
  const options = { cwd: source, env, stdin: Buffer.from(input), stderr: "inherit" };
  const child = Bun.spawn(["go", command, "-gcflags=all=-N -l", ...args], options);
  const output = await child.stdout.text();
  if ((await child.exited) !== 0) throw new Error(`go ${command} failed:\n${output}`);
  return output;
}

function ownTemplates() {
  const folder = join(source, "template");
  const names = readdirSync(folder).filter((name) => name.endsWith(".gotmpl"));
  expect(names.length).toBeGreaterThanOrEqual(20);
  return names.map((name) => readFileSync(join(folder, name), "utf8"));
}

/** What Ollama makes of each `{ template, turns, tools }`. */
async function renderedByOllama(cases) {
  const wire = cases.map(({ template, turns, tools }) => ({
    template,
    tools: tools?.map((tool) => ({ type: "function", function: tool })),
    messages: turns.map(({ role, text, calls, answers }) => ({
      role,
      content: text,
      tool_calls: calls?.map(({ id, ...call }) => ({ id, function: call })),
      tool_name: answers?.name,
      tool_call_id: answers?.id,
    })),
  }));
  return JSON.parse(
    await go(["run", join(import.meta.dirname, "ollama-render.go")], { input: JSON.stringify(wire) }),
  );
}

const chatOf = (roles) => ({
  turns: roles.split(" ").map((role, index) => ({ role, text: `Turn ${index} <é>` })),
});
const CHATS = ["user", "system user", "user assistant user", "system user assistant user assistant user"].map(
  chatOf,
);

describe.skipIf(!source)("Ollama's source (set BERTH_TEST_OLLAMA to its folder)", () => {
  test(
    "renders the evaluator's own test cases as they say",
    async () => {
      const rendered = await renderedByOllama(GO_CASES.map(([template]) => ({ template, ...TRIP })));
      expect(rendered).toEqual(GO_CASES.map(([, expected]) => expected));
    },
    SLOW,
  );

  test(
    "each of its templates renders the same in the evaluator",
    async () => {
      const odd = ["user user", "user assistant", "user system user", "assistant user", "system"].map(chatOf);
      const cases = ownTemplates().flatMap((template) =>
        [TRIP, ...CHATS, ...odd].map((chat) => ({ template, ...chat })),
      );
      expect(cases.map((one) => parseGoTemplate(one.template)(one))).toEqual(await renderedByOllama(cases));
    },
    SLOW,
  );

  test(
    "each of its templates gives the engine the same prompt",
    async () => {
      const cases = ownTemplates().flatMap((template) => CHATS.map((chat) => ({ template, ...chat })));
      const prompts = cases.map(({ template, turns }) => {
        const messages = turns.map(({ role, text }) => ({ role, content: [{ type: "text", text }] }));
        return prepare(formatOf(template), messages).text;
      });
      expect(prompts).toEqual(await renderedByOllama(cases));
    },
    SLOW,
  );

  test(
    "its embedding tests pass against Berth, on the one of their models that is here",
    async () => {
      await using box = new Sandbox();
      await box.ok(["package", "--gguf", miniLmGguf(), "ollama.com/all-minilm"]);
      const env = { ...process.env, OLLAMA_TEST_EXISTING: "1", OLLAMA_HOST: (await box.serve()).url };
      const output = await go(
        [
          "test",
          "-tags=integration,release",
          "-count=1",
          "-v",
          "-run=TestEmbedding/./all-minilm",
          "./integration",
        ],
        { env },
      );
      const results = output.match(/(?<=--- )\w+: \S+/g);
      expect(results.filter((result) => !result.startsWith("PASS"))).toEqual([]);
      expect(results.length).toBeGreaterThan(20);
    },
    SLOW,
  );
});
