// Compares prompts with llama-server's. BERTH_PEER names its executable, and BERTH_PEER_TEMPLATES
// the `models/templates` folder of llama.cpp's source.
import { describe, expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { readGguf } from "../../sdk/index.ts";
import { formatOf, prepare } from "../plugins/shared/chat/support.ts";
import { gemma3, smolLm2 } from "../support/models.ts";
import { CONVERSATIONS, peerPrompts } from "./chat-conversations.ts";

const { BERTH_PEER: peer, BERTH_PEER_TEMPLATES: folder } = process.env;
const SLOW = 120_000;
const WITH_CALLS = ["tool result", "tool history", "two calls"];
const WITH_TOOLS = ["tools", ...WITH_CALLS];

const ALL = Object.keys(CONVERSATIONS);

/** They write no tool calls, so they get the generic format. */
const GENERIC = /SmolLM3|gemma-2|translategemma|rwkv|Phi-3.5/;
/** What llama-server assumes for TranslateGemma. */
const LANGUAGES = { source_lang_code: "en-GB", target_lang_code: "en-GB" };

/** Every difference is listed here with its cause, and the test fails if one goes away. */
const DIFFERENCES = [
  ["the generic format adds the tools", GENERIC, WITH_TOOLS],
  ["llama-server leaves the tools out", /R1-Distill|V3\.1\.jinja|firefunction/, WITH_TOOLS],
  ["llama-server leaves earlier calls out", /LFM2-8B|LFM2.5-Instruct|granite-3.3/, WITH_CALLS],
  ["llama-server leaves the second call out", /gpt-oss|GigaChat/, ["two calls"]],
  ["llama-server drops text that came with reasoning", /Devstral/, ["reasoning sent back", "two calls"]],
  ["call IDs take the form that the model knows", /moonshotai/, WITH_CALLS],
  ["llama-server parses results as JSON, and drops text beside calls", /gemma-4.*interleaved/, WITH_CALLS],
  ["text stays in front of the calls that it came with", /gemma-4-31B-it\.jinja/, ["two calls"]],
  ["llama-server loses calls that came with text", /cpp-deepseek/, ["two calls"]],
  ["llama-server passes arguments with the client's spacing", /medium-v3.2/, WITH_CALLS],
  ["llama-server loses the system text after a result", /Mistral-Nemo/, ["tool result", "two calls"]],
  ["llama-server runs a list's items together", /MiniCPM5/, ["two calls"]],
  ["llama-server drops reasoning that came with calls", /Solar/, ["two calls"]],
  ["llama-server does not pass the effort on", /Kimi-K3/, ["effort"]],
  ["llama-server does not set the thinking mode", /MiniMax-M3/, ALL],
  ["llama-server does not turn reasoning on", /Hy3/, ALL.filter((name) => !/effort|off/.test(name))],
  ["llama-server trims messages", /StepFun/, ["turns"]],
  ["llama-server does not set the template's own switch", /granite-3.3/, ["question", "reasoning sent back"]],
  [
    "llama-server leaves reasoning on",
    /Apriel|Seed|Cohere2MoE|K2-Thinking|Kimi-K3|LFM2.5|MiniMax-M[23]|Nano-v2|StepFun|Distill-Llama|cpp-deepseek|Ministral|gpt-oss|Horizon|llm-jp|muse|Solar/,
    ["reasoning off"],
  ],
  [
    "the empty thought before a prefill is spaced differently, or left out",
    /Apriel-1.6|r7b|SmolLM3|Kimi-K2|LFM3|llm-jp|Solar|LFM2-8B|LFM2.5-Instruct|Nemotron|QwQ|StepFun|R1-Distill|V3.1\.jinja|V4|google-gemma-4|granite-3.3|cpp-|Phi-3.5|Laguna-XS|Devstral/,
    ["prefill"],
  ],
];

function differing(format, prompts) {
  return Object.entries(CONVERSATIONS).flatMap(([name, { messages, ...input }]) => {
    const { text } = prepare(format, messages, { templateArguments: LANGUAGES, ...input });
    return prompts[name] === undefined || text === prompts[name] ? [] : name;
  });
}

describe.skipIf(!peer)("real models (needs BERTH_PEER)", () => {
  test.each([
    ["SmolLM2", smolLm2],
    ["Gemma 3, which has no template", gemma3],
  ])(
    "%s",
    async (_, fetchModel) => {
      const { metadata } = await readGguf(fetchModel());
      const prompts = await peerPrompts(peer, fetchModel());
      const format = formatOf(metadata["tokenizer.chat_template"]);
      expect(
        Object.keys(prompts).filter((name) => prompts[name] === undefined && !WITH_TOOLS.includes(name)),
      ).toEqual([]);
      expect(prompts.question).toContain("Hello");
      expect(differing(format, prompts).filter((name) => !WITH_TOOLS.includes(name))).toEqual([]);
    },
    SLOW,
  );
});

const files = folder
  ? readdirSync(folder)
      .filter((file) => file.endsWith(".jinja"))
      .sort()
  : [];
const formatIn = (file) =>
  formatOf(readFileSync(join(folder, file), "utf8"), { bosText: "<|im_start|>", eosText: "<|im_end|>" });

describe.skipIf(!peer || !folder)("real templates (needs BERTH_PEER and BERTH_PEER_TEMPLATES)", () => {
  test("the folder holds some", () => expect(files).not.toBeEmpty());

  for (const file of files) {
    test(
      `${file} renders as in llama-server`,
      async () => {
        const prompts = await peerPrompts(peer, smolLm2(), join(folder, file));
        expect(prompts.question).toContain("Hello");
        const known = DIFFERENCES.flatMap(([, pattern, names]) => (pattern.test(file) ? names : []));
        const expected = Object.keys(CONVERSATIONS).filter(
          (name) => known.includes(name) && prompts[name] !== undefined,
        );
        expect(differing(formatIn(file), prompts)).toEqual(expected);
      },
      SLOW,
    );
  }
});
