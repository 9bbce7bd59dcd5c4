import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { BerthError, type Capability, type ModelDescription, readGguf } from "../../../sdk/index.ts";
import { createChatFormat } from "../../shared/chat/index.ts";
import type { ChatFormat, ChatModel } from "../../shared/chat/types.ts";
import type { Options } from "../options.ts";
import { samplingNumbers } from "../sampling/settings.ts";
import { generates, type ModelFacts, poolingOf, textOf } from "./facts.ts";

/** The spellings by which llama.cpp finds the token when the header does not name it. */
const INFILL_PREFIX = /^(<\|?(fim[_-]|code_)?prefix\|?>|<｜fim▁begin｜>|▁?<PRE>)$/;

type Templates = Pick<ChatModel, "template" | "toolTemplate">;

/** A template packaged beside the weights wins over those inside them, and those over the one from Ollama. */
export async function templatesOf(facts: ModelFacts): Promise<Templates> {
  const { files, directory } = facts.model;
  const inside = {
    template: textOf(facts, "tokenizer.chat_template"),
    toolTemplate: textOf(facts, "tokenizer.chat_template.tool_use"),
  };
  const file =
    files.find(({ role, path }) => role === "template" || path === "ollama/modelfile-template") ??
    files.find(({ path }) => path === "ollama/template" && !inside.template && !inside.toolTemplate);
  return file ? { template: await readFile(join(directory, file.path), "utf8") } : inside;
}

export async function describeModel(
  facts: ModelFacts,
  options: Partial<Options> = {},
): Promise<ModelDescription> {
  const sizes = {
    contextLength: facts.number("context_length"),
    embeddingLength: facts.number("embedding_length_out") ?? facts.number("embedding_length"),
  };
  if (!generates(facts)) {
    return { ...sizes, capabilities: [poolingOf(facts, options) === "rank" ? "rerank" : "embed"] };
  }
  const templates = await templatesOf(facts);
  const format = createChatFormat({ ...templates, bosText: "", eosText: "", controlTokens: [] });
  // Tools work with any template, through the generic format.
  const capabilities: Capability[] = ["generate", "tools", "embed"];
  if (format.traits.reasoning) capabilities.push("reasoning");
  if (await fillsInTheMiddle(facts)) capabilities.push("infill");
  return {
    ...sizes,
    capabilities,
    chatTemplate: templates.template,
    sampling: samplingNumbers(facts, options),
    templateWarning: warningOf(facts, templates, format),
    formatWarning: format.unknownFormat(),
  };
}

const NO_TEMPLATE =
  "The model has no chat template, so ChatML stands in, which it may not have been trained on. " +
  'Give it one with "berth package --from MODEL --chat-template FILE NAME".';

function warningOf(
  facts: ModelFacts,
  { template, toolTemplate }: Templates,
  format: ChatFormat,
): string | undefined {
  if (!template && !toolTemplate) return NO_TEMPLATE;
  // Trying a template costs a cold start some milliseconds, and those inside weights come from their makers.
  if (template === textOf(facts, "tokenizer.chat_template")) return undefined;
  try {
    format.render(
      { type: "chat", messages: [{ role: "user", content: [{ type: "text", text: "Hi" }] }] },
      undefined,
    );
    return undefined;
  } catch (error) {
    return BerthError.from(error).message;
  }
}

async function fillsInTheMiddle({ metadata, path }: ModelFacts): Promise<boolean> {
  if ("tokenizer.ggml.fim_pre_token_id" in metadata || "tokenizer.ggml.prefix_token_id" in metadata)
    return true;
  const tokens = (await readGguf(path, { vocabulary: true })).metadata["tokenizer.ggml.tokens"];
  return Array.isArray(tokens) && tokens.some((token) => INFILL_PREFIX.test(String(token)));
}
