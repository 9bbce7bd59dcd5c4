// Sessions shaped like those of coding agents. Each piece of text has a tag such as `#rules`, to be found by.

import { assistant, result, system, user } from "./support.ts";

const prose = (tag, sentences) =>
  `#${tag} ${"Work with care and say what you did. ".repeat(sentences).trim()}`;
const tool = (name, properties) => ({
  name,
  description: prose(`about-${name}`, 60),
  parameters: { type: "object", properties, required: [Object.keys(properties)[0]] },
});
const path = { type: "string", description: "Which file" };
const READ = tool("read_file", { path, lines: { type: "integer", description: "How many" } });
const SHELL = tool("shell", { command: { type: "string", description: "What to run" } });
const FETCH = tool("fetch_page", { url: { type: "string", description: "Which page" } });

const call = (tag, name = "read_file") => ({
  id: `call_${tag}`,
  name,
  arguments: name === "shell" ? `{"command":"#${tag}"}` : `{"lines":1234567890123456789,"path":"#${tag}"}`,
});
const exchange = (text, calls, reasoning) => [
  assistant(text, { toolCalls: calls, reasoning }),
  ...calls.map(({ id }) => result(id, `#${id.slice(5)}-result`)),
];
const toolSteps = [
  { messages: exchange("", [call("first")], "Look first.") },
  { messages: exchange("#aside", [call("second"), call("third")]) },
  { messages: exchange("", [call("fourth", "shell")], "Now run it.") },
];
const nextTurn = { messages: [assistant("#answer"), user("#follow-up")], endsTurn: true };

const OPENINGS = {
  "Claude Code": (folder) => [
    system(
      `${prose("rules", 20)}\n\n# Notes\n\n#notes are kept in \`${folder}/notes\`.\n\n#more-notes\n\n# Tone\n#tone`,
    ),
    user("#question"),
    system(`# Environment\n#environment\n - Working directory: ${folder}`),
  ],
  Codex: (folder) => [
    system(prose("rules", 20)),
    system(`#permissions\nThe writable roots are \`${folder}\`.`),
    user(`<cwd>${folder}</cwd> #environment`),
    user("#question"),
  ],
  OpenCode: (folder) => [
    system(
      `${prose("rules", 20)}\n\n#environment\n<env>\n  Directory: ${folder}\n</env>\n\n# ${folder.length}\n#project`,
    ),
    user("#question"),
  ],
};

const LATER = {
  "Claude Code": [
    {
      messages: [
        assistant("", { toolCalls: [call("search", "shell")] }),
        { ...result("call_search", "#found"), loadedTools: [FETCH.name] },
      ],
      loads: FETCH,
    },
    { messages: [...exchange("", [call("fifth")]), user("#reminder")], endsTurn: true },
    { messages: [...exchange("", [call("sixth")]), system("#late-note")], endsTurn: true },
    nextTurn,
  ],
  Codex: [{ messages: [assistant("#answer"), system("#late-note"), user("#follow-up")], endsTurn: true }],
  OpenCode: [nextTurn],
};

export const AGENTS = Object.keys(OPENINGS);

/** The agent's requests in order. `endsTurn` marks those in which the user or the system has spoken again. */
export function sessionOf(agent, folder = "/home/ada/orchard") {
  const requests = [{ messages: OPENINGS[agent](folder), tools: [READ, SHELL] }];
  for (const { messages, loads = [], endsTurn } of [...toolSteps, ...LATER[agent]]) {
    const last = requests.at(-1);
    requests.push({ messages: [...last.messages, ...messages], tools: last.tools.concat(loads), endsTurn });
  }
  return requests;
}
