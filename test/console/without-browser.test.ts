import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { existsSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { chatCall, imageCall } from "../../core/console/page/playground/calls.ts";
import { snippet } from "../../core/console/page/playground/snippets.ts";
import { passagesOf } from "../../core/observe/passages.ts";
import { ROOT, until } from "../support/berth.ts";
import { addModelSaying, addPuppets, consoleSandbox } from "./harness.ts";
import { PNG } from "./puppet/plugin.js";

let sandbox, daemon, key;

beforeAll(async () => {
  sandbox = await consoleSandbox();
  await addPuppets(sandbox);
  key = (await sandbox.ok(["key", "create", "tester"])).trim();
  daemon = await sandbox.serve();
});
afterAll(() => sandbox?.dispose());

describe("serving", () => {
  test("a browser gets the page with no key, and other clients the liveness text", async () => {
    const page = await fetch(daemon.url, { headers: { accept: "text/html,*/*" } });
    expect(await page.text()).toStartWith("<!doctype html>");
    expect(page.headers.get("content-security-policy")).toStartWith("default-src 'none'; script-src 'self';");
    expect(page.headers.get("vary")).toBe("Accept");
    for (const headers of [{}, { accept: "text/html, image/gif, */*; q=.2", "user-agent": "Java/17" }])
      expect(await (await fetch(daemon.url, { headers })).text()).toContain("Ollama is running");
  });

  test("an unchanged file is not sent again, and only the page's files are served", async () => {
    const script = await fetch(`${daemon.url}/console/main.js`);
    expect(script.headers.get("content-type")).toStartWith("text/javascript");
    expect(
      (await fetch(script.url, { headers: { "if-none-match": script.headers.get("etag") } })).status,
    ).toBe(304);
    for (const name of ["constructor", "..%2Fpackage.json"])
      expect((await fetch(`${daemon.url}/console/${name}`)).status).toBe(404);
  });

  test("berth ui starts the daemon, and gives the browser its address and nothing else", async () => {
    await using fresh = await consoleSandbox();
    const BROWSER = join(fresh.directory, "browser");
    writeFileSync(BROWSER, '#!/bin/sh\necho "$@" > "$0.part" && mv "$0.part" "$0.opened"\n', { mode: 0o755 });
    const printed = await fresh.ok(["ui"], { env: { BROWSER } });
    expect(printed).toBe(`${fresh.daemons()[0].url}/\n`);
    await until(() => existsSync(`${BROWSER}.opened`));
    expect(readFileSync(`${BROWSER}.opened`, "utf8")).toBe(printed);

    const { code, stderr } = await fresh.run(["ui"], { env: { BROWSER: `${BROWSER}-missing` } });
    expect([code, stderr]).toEqual([0, expect.stringContaining("Open the address in a browser")]);
  });
});

describe("copy as code", () => {
  const awkward = `It's "$HOME" \`id\` \\n\n  "key": true é`;
  const options = { system: "Be brief.", temperature: "0.5", maxTokens: "20", think: false };
  const chat = (dialect) => chatCall(dialect, "parrot", [{ role: "user", content: awkward }], options);

  beforeAll(() => symlinkSync(join(ROOT, "node_modules"), join(sandbox.directory, "node_modules")));

  async function run(language, call) {
    const code = snippet(language, call, { baseUrl: daemon.url, needsKey: true });
    expect(code).not.toContain(key);
    const command = language === "curl" ? ["sh"] : ["node", "--input-type=module"];
    const env = { PATH: process.env.PATH, BERTH_API_KEY: key };
    const child = Bun.spawn(command, {
      cwd: sandbox.directory,
      env,
      stdin: Buffer.from(code),
      stderr: "pipe",
    });
    if ((await child.exited) !== 0) throw new Error(await child.stderr.text());
    return child.stdout.text();
  }

  for (const dialect of ["openai", "anthropic", "ollama"]) {
    test(`JavaScript for ${dialect} runs as written`, async () => {
      expect(await run("javascript", chat(dialect))).toBe(`${awkward}\n`);
    });

    test.skipIf(!Bun.which("curl"))(`curl for ${dialect} runs as written (needs curl)`, async () => {
      const output = await run("curl", chat(dialect));
      expect(output).toContain(JSON.stringify(awkward));
      expect(output).not.toContain("Asked to repeat");
    });

    test(`an image reaches the model in ${dialect}`, async () => {
      const message = { role: "user", content: "Look", images: [`data:image/png;base64,${PNG}`] };
      const { path, body } = chatCall(dialect, "parrot", [message], options);
      const response = await daemon.post(path, body, { headers: { "x-api-key": key } });
      expect(await response.text()).toMatch(/\(image\/png\) Look|Look\(image\/png\)/);
    });

    test(`the request page can read a prompt in ${dialect}`, () => {
      expect(passagesOf(JSON.stringify(chat(dialect).body))).toEqual([
        { role: "system", text: "Be brief." },
        { role: "user", text: awkward },
      ]);
    });
  }

  test.skipIf(!Bun.which("curl"))("curl sends more than one argument may hold (needs curl)", async () => {
    const content = "many words ".repeat(30_000);
    expect(await run("curl", chatCall("openai", "parrot", [{ role: "user", content }], options))).toContain(
      content,
    );
  });

  test("JavaScript for an image saves a PNG", async () => {
    await run(
      "javascript",
      imageCall("painter", awkward, { negativePrompt: "", size: "", steps: "1", seed: "" }),
    );
    expect(readFileSync(join(sandbox.directory, "image.png"), "latin1")).toStartWith("\x89PNG");
  });
});

test("the request page reads tool calls and images, and survives any body", () => {
  const input = [
    {
      role: "user",
      content: [
        { type: "input_image", image_url: "data:…" },
        { type: "input_text", text: "What?" },
      ],
    },
    { type: "function_call_output", output: "42" },
  ];
  expect(passagesOf(JSON.stringify({ input, tools: [{ name: "a" }, { function: { name: "b" } }] }))).toEqual([
    { role: "tools", text: "a, b" },
    { role: "user", text: "[image]\nWhat?" },
    { role: "function_call_output", text: "42" },
  ]);
  for (const body of ['{"messages":[{"role":"us', "null", '{"messages":[null,{}],"tools":[null]}'])
    expect(() => passagesOf(body)).not.toThrow();
});

test("escape codes in names, metadata and answers never reach the terminal", async () => {
  const codes = "\x1b]0;title\x07\x1b[2J\x9b31m\rMARK";
  await addModelSaying(sandbox, "hostile", codes);
  const commands = [
    ["ls"],
    ["show", "hostile"],
    ["inspect", "hostile"],
    ["show", codes],
    ["run", codes, "Hi"],
  ];
  for (const args of [...commands, ["run", "parrot", codes], ["requests"], ["logs"]]) {
    const { stdout, stderr } = await sandbox.run(args);
    expect([args[0], stdout + stderr]).toEqual([args[0], expect.stringContaining("MARK")]);
    expect(stdout + stderr).not.toMatch(/[^\P{Cc}\n\t]/u);
  }

  // A name is trimmed before it is looked up, and `ps` is given the spelling that loaded the model.
  await daemon.post(
    "/v1/images/generations",
    { model: "\r\vpainter\f", prompt: "A boat" },
    { headers: { "x-api-key": key } },
  );
  expect(await sandbox.ok(["ps"])).toMatch(/^[\P{Cc}\n]*painter[\P{Cc}\n]*$/u);
});
