import { shellWord } from "../format.ts";
import type { Call } from "./calls.ts";

export type Language = "curl" | "python" | "javascript";

export interface SnippetServer {
  baseUrl: string;
  /** The code then reads the key from the environment. It never holds the key itself. */
  needsKey: boolean;
}

interface Sdk {
  /** The lines that make `client`. `url` and `key` are expressions, and `key` is undefined if none is needed. */
  setup(url: string, key: string | undefined): string;
  method: string;
  /** What to do with `response`. */
  result: string;
}

const KEY_VARIABLE = "BERTH_API_KEY";
/** These SDKs insist on a key, whether or not the server does. */
const NO_KEY = '"none"';
const BASE_PATHS: Readonly<Record<Call["kind"], string>> = {
  openai: "/v1",
  image: "/v1",
  anthropic: "/anthropic",
  ollama: "",
};

/** Python's SDKs refuse an argument that they do not know, and take it through `extra_body`. */
const EXTRA_FIELDS: Partial<Record<Call["kind"], readonly string[]>> = {
  image: ["negative_prompt", "num_inference_steps", "seed"],
  anthropic: ["temperature"],
};

const pythonClient =
  (module: string, name: string): Sdk["setup"] =>
  (url, key = NO_KEY) =>
    `from ${module} import ${name}\n\nclient = ${name}(base_url=${url}, api_key=${key})`;

const PYTHON: Readonly<Record<Call["kind"], Sdk>> = {
  openai: {
    setup: pythonClient("openai", "OpenAI"),
    method: "chat.completions.create",
    result: "print(response.choices[0].message.content)",
  },
  image: {
    setup: (url, key) => `from base64 import b64decode\n${pythonClient("openai", "OpenAI")(url, key)}`,
    method: "images.generate",
    result: 'with open("image.png", "wb") as file:\n    file.write(b64decode(response.data[0].b64_json))',
  },
  anthropic: {
    setup: pythonClient("anthropic", "Anthropic"),
    method: "messages.create",
    result: "print(response.content[-1].text)",
  },
  ollama: {
    setup: (url, key) =>
      `from ollama import Client\n\nclient = Client(host=${url}${key ? `, headers={"x-api-key": ${key}}` : ""})`,
    method: "chat",
    result: "print(response.message.content)",
  },
};

const javascriptClient =
  (module: string, name: string): Sdk["setup"] =>
  (url, key = NO_KEY) =>
    `import ${name} from "${module}";\n\nconst client = new ${name}({ baseURL: ${url}, apiKey: ${key} });`;

const JAVASCRIPT: Readonly<Record<Call["kind"], Sdk>> = {
  openai: {
    setup: javascriptClient("openai", "OpenAI"),
    method: "chat.completions.create",
    result: "console.log(response.choices[0].message.content);",
  },
  image: {
    setup: (url, key) =>
      `import { writeFileSync } from "node:fs";\n${javascriptClient("openai", "OpenAI")(url, key)}`,
    method: "images.generate",
    result: 'writeFileSync("image.png", response.data[0].b64_json, "base64");',
  },
  anthropic: {
    setup: javascriptClient("@anthropic-ai/sdk", "Anthropic"),
    method: "messages.create",
    result: "console.log(response.content.at(-1).text);",
  },
  ollama: {
    setup: (url, key) =>
      `import { Ollama } from "ollama";\n\n` +
      `const client = new Ollama({ host: ${url}${key ? `, headers: { "x-api-key": ${key} }` : ""} });`,
    method: "chat",
    result: "console.log(response.message.content);",
  },
};

export function snippet(language: Language, call: Call, server: SnippetServer): string {
  return { curl, python, javascript }[language](call, server);
}

function curl({ path, body }: Call, { baseUrl, needsKey }: SnippetServer): string {
  return [
    `curl ${shellWord(baseUrl + path)}`,
    "-H 'Content-Type: application/json'",
    ...(needsKey ? [`-H "Authorization: Bearer $${KEY_VARIABLE}"`] : []),
    // On standard input, since one argument may hold only 128 kB, which is less than a photo.
    `--data-binary @- <<'JSON'\n${JSON.stringify(body, null, 2)}\nJSON\n`,
  ].join(" \\\n  ");
}

function javascript({ kind, body }: Call, { baseUrl, needsKey }: SnippetServer): string {
  const { setup, method, result } = JAVASCRIPT[kind];
  const literal = JSON.stringify(body, null, 2).replace(/^( *)"(\w+)":/gm, "$1$2:");
  return [
    setup(JSON.stringify(baseUrl + BASE_PATHS[kind]), needsKey ? `process.env.${KEY_VARIABLE}` : undefined),
    `const response = await client.${method}(${literal});`,
    result,
  ].join("\n");
}

function python({ kind, body }: Call, { baseUrl, needsKey }: SnippetServer): string {
  const { setup, method, result } = PYTHON[kind];
  const fields = Object.entries(body).filter(([, value]) => value !== undefined);
  const extra = fields.filter(([name]) => EXTRA_FIELDS[kind]?.includes(name));
  const named = fields.filter((field) => !extra.includes(field));
  if (extra.length > 0) named.push(["extra_body", Object.fromEntries(extra)]);
  return [
    ...(needsKey ? ["import os"] : []),
    setup(JSON.stringify(baseUrl + BASE_PATHS[kind]), needsKey ? `os.environ["${KEY_VARIABLE}"]` : undefined),
    `response = client.${method}(`,
    ...named.map(([name, value]) => `    ${name}=${pythonLiteral(value)},`),
    ")",
    result,
  ].join("\n");
}

/** JSON is Python too, but for its booleans, which these bodies hold only at the top. */
function pythonLiteral(value: unknown): string {
  if (typeof value === "boolean") return value ? "True" : "False";
  return JSON.stringify(value, null, 4).replaceAll("\n", "\n    ");
}
