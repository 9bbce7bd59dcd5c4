import { spawn } from "node:child_process";
import { once } from "node:events";
import { assistant, call, result, SHIP, system, user, WEATHER } from "../plugins/shared/chat/support.ts";
import { freePort } from "../support/ports.ts";

const tools = [WEATHER, SHIP];
const on = { enabled: true };
const weather = call("abcdefgh1", "get_weather", { city: "Zürich <old town>", days: 2 });
const ship = call("abcdefgh2", "ship", { express: true, items: ["tea", 'a "cup"'], zip: "02134" });
const asked = [system("Be brief."), user("Weather in Zürich?")];
const answered = [
  assistant("", { toolCalls: [weather] }),
  result(weather.id, '{"sky": "clear"}', weather.name),
];

// llama-server turns reasoning on unless told otherwise, so each conversation says which it wants.
export const CONVERSATIONS = {
  question: { messages: [user("Hello")], reasoning: on },
  turns: {
    messages: [system("Be brief."), user(" Hi ☃\n"), assistant("Hello."), user("a < b [1]")],
    reasoning: on,
  },
  "reasoning off": { messages: asked, reasoning: { enabled: false } },
  effort: { messages: asked, reasoning: { enabled: true, effort: "high" } },
  "reasoning sent back": {
    messages: [user("2+2?"), assistant("4", { reasoning: "Add." }), user("3+3?")],
    reasoning: on,
  },
  prefill: { messages: [...asked, assistant("It is")], prefill: true, reasoning: on },
  tools: { messages: asked, tools, reasoning: on },
  "tool result": { messages: [...asked, ...answered], tools, reasoning: on },
  "tool history": {
    messages: [...asked, ...answered, assistant("Clear."), user("Thanks")],
    tools,
    reasoning: on,
  },
  "two calls": {
    messages: [
      ...asked,
      assistant("On it.", { reasoning: "Both.", toolCalls: [weather, ship] }),
      result(weather.id, "clear", weather.name),
      result(ship.id, "sent", ship.name),
    ],
    tools,
    reasoning: on,
  },
};

function openAiBody({ messages, tools, reasoning }) {
  return {
    messages: messages.map((message) => ({
      role: message.role,
      content: message.content[0]?.text ?? "",
      reasoning_content: message.reasoning,
      name: message.name,
      tool_call_id: message.toolCallId,
      tool_calls: message.toolCalls?.map(({ id, ...called }) => ({ id, type: "function", function: called })),
    })),
    tools: tools?.map((tool) => ({ type: "function", function: tool })),
    chat_template_kwargs: { enable_thinking: reasoning.enabled },
    reasoning_effort: reasoning.effort,
  };
}

/** llama-server's prompt for each conversation; undefined where it refuses. */
export async function peerPrompts(peer, model, templateFile) {
  const port = await freePort();
  const flags = ["-m", model, "--host", "127.0.0.1", "--port", `${port}`, "-c", "256", "-np", "1", "-t", "1"];
  const template = templateFile ? ["--chat-template-file", templateFile] : [];
  const child = spawn(peer, [...flags, "--no-warmup", "--fit", "off", ...template], { stdio: "ignore" });
  const exited = once(child, "exit");
  try {
    while (!(await fetch(`http://127.0.0.1:${port}/health`).catch(() => undefined))?.ok) {
      if (child.exitCode !== null || child.signalCode !== null) return {};
      await Bun.sleep(25);
    }
    const prompts = {};
    for (const [name, conversation] of Object.entries(CONVERSATIONS)) {
      const body = JSON.stringify(openAiBody(conversation));
      const response = await fetch(`http://127.0.0.1:${port}/apply-template`, { method: "POST", body });
      prompts[name] = (await response.json()).prompt;
    }
    return prompts;
  } finally {
    child.kill("SIGKILL");
    await exited;
  }
}
