import { createHash } from "node:crypto";
import { join } from "node:path";
import { writeFileAtomic } from "../../runtime/files.ts";
import type { Agent, AgentConnection } from "./agent.ts";

export const codex: Agent = {
  title: "Codex",
  npmPackage: "@openai/codex",
  neededContext: 32_768,
  async launch(connection, userArgs, { home }) {
    const { baseUrl, apiKey, model, contextSize, headers } = connection;
    const catalog = JSON.stringify({ models: [catalogEntry(connection)] });
    // Named by its content, so that sessions on different models do not share a file.
    const name = `codex-${createHash("sha256").update(catalog).digest("hex").slice(0, 12)}.json`;
    const catalogPath = join(home, "cache", "agents", name);
    await writeFileAtomic(catalogPath, catalog);
    const settings = [
      ["model", model],
      ["model_provider", "berth"],
      ["model_context_window", contextSize],
      ["model_catalog_json", catalogPath],
      ["model_providers.berth.name", "Berth"],
      ["model_providers.berth.base_url", `${baseUrl}/v1`],
      ["model_providers.berth.wire_api", "responses"],
      ["model_providers.berth.env_key", "BERTH_API_KEY"],
      ...Object.entries(headers).map(([name, value]) => [
        `model_providers.berth.http_headers.${name}`,
        value,
      ]),
    ];
    // Codex reads each value as TOML, which writes these strings and numbers as JSON does.
    const overrides = settings.flatMap(([key, value]) => ["-c", `${key}=${JSON.stringify(value)}`]);
    return { env: { BERTH_API_KEY: apiKey }, args: [...overrides, ...userArgs] };
  },
};

/** Codex offers `apply_patch` only to a model in its catalog, though it tells every model to use it. */
function catalogEntry({ model, contextSize }: AgentConnection): object {
  return {
    slug: model,
    display_name: model,
    context_window: contextSize,
    base_instructions: INSTRUCTIONS,
    apply_patch_tool_type: "freeform",
    shell_type: "unified_exec",
    truncation_policy: { mode: "bytes", limit: 10_000 },
    supported_reasoning_levels: ["low", "medium", "high"].map((effort) => ({ effort, description: "" })),
    supports_parallel_tool_calls: true,
    support_verbosity: false,
    experimental_supported_tools: [],
    visibility: "list",
    supported_in_api: true,
    priority: 0,
  };
}

/** An entry must bring its own. Only OpenAI's models were trained on the patch format, so it is spelled out. */
const INSTRUCTIONS = `You are a coding agent in Codex, a terminal program on the user's computer. You work in the user's project with the tools that you are given.

# Working
- Carry the task through to its end before you answer. Ask only when you cannot go on without the user.
- Look before you change: read the code involved, and search with \`rg\`. Never guess what a file holds or what a command printed.
- Fix causes, keep changes small, and follow the style of the code around them. Leave unrelated problems alone, and mention them.
- An AGENTS.md file governs the folder that holds it and all below. A deeper one wins, and the user's own words win over both.
- Check your work with the project's tests or build where there are any, beginning with those nearest to the change.
- The work tree may hold the user's own changes. Never undo them. Do not commit, branch or run destructive commands unless asked.

# Editing files
Edit with the \`apply_patch\` tool. Its input is a patch in this form, with paths relative to the working directory:

*** Begin Patch
*** Update File: src/greet.py
@@ def greet(name):
     name = name.strip()
-    print("Hi", name)
+    print("Hello", name)
*** Add File: notes.txt
+Each line of a new file starts with a plus.
*** Delete File: old.txt
*** End Patch

In an update, each line starts with a space (unchanged), "-" (removed) or "+" (added). Copy unchanged and removed lines exactly, and give about three unchanged lines on each side of a change. Start each change with "@@", followed by the line of the enclosing function or class if the place would be ambiguous; never write line numbers. A patch that does not apply returns an error, so there is no need to read the file again after one that did.

# Answering
Say in a sentence what you are about to do before a group of tool calls. End with a short account of what you changed, how you checked it, and what is left. Refer to files by path and line, as in src/greet.py:12, and do not repeat their contents.`;
