import { expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { until } from "../support/berth.ts";
import { startFakeRegistry } from "../support/fake-registry.ts";
import { smolLm2 } from "../support/models.ts";
import { hasRegistry, startRegistry } from "../support/registry.ts";
import { consoleSandbox, hasChromium, launchBrowser, NEEDS_CHROMIUM, openConsole } from "./harness.ts";

const SYSTEM = "You are a helpful assistant.";
/** ChatML with an open thought, as reasoning models have it. The engine takes all until `</think>` for reasoning. */
const THINKING_TEMPLATE = `{% for m in messages %}<|im_start|>{{ m.role }}
{{ m.content }}<|im_end|>
{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant
<think>
{% if enable_thinking is false %}</think>
{% endif %}{% endif %}`;

/** A loopback registry that holds the real model: docker-registry where it is installed. */
async function registryWithModel(sandbox) {
  if (!hasRegistry) {
    const registry = await startFakeRegistry();
    registry.addModel("team/smol:latest", [readFileSync(smolLm2())]);
    return registry;
  }
  const registry = await startRegistry();
  await sandbox.ok(["package", "--gguf", smolLm2(), "--push", `${registry.host}/team/smol`]);
  await sandbox.ok(["rm", `${registry.host}/team/smol`]);
  return registry;
}

test.skipIf(!hasChromium)(
  `pull, chat, find the request, unload, and see a model reason${NEEDS_CHROMIUM}`,
  async () => {
    await using sandbox = await consoleSandbox();
    await using registry = await registryWithModel(sandbox);
    await using browser = await launchBrowser();
    const daemon = await sandbox.serve();
    const { page, complaints, photograph, button, link, card, field, go, see, say } = await openConsole(
      browser,
      daemon.url,
    );
    const name = `${registry.host}/team/smol`;

    await see("No models yet");
    await field("Model to pull").fill(name);
    await button("Pull").click();
    await see(/MiB of 93\.\d+ MiB|Pulled/);
    await see("Pulled");

    await link("Try").click();
    await field("System prompt").fill(SYSTEM);
    await field("Temperature").fill("0");
    await field("Max tokens").fill("16");
    expect(await (await say("What is the capital of France?")).innerText()).toContain("Paris");
    await say("And of Italy?");

    await go("Requests");
    const rows = page.getByRole("table", { name: "Requests" }).locator("tbody tr");
    await rows.nth(1).waitFor();
    const { usage } = (await daemon.get("/engines/activity")).at(-1);
    expect(usage.cachedTokens).toBeGreaterThan(20);
    const share = `${Math.round((100 * usage.cachedTokens) / usage.promptTokens)}%`;
    expect(await rows.first().locator("td").allInnerTexts()).toEqual([
      expect.stringMatching(/\d\d:\d\d:\d\d/),
      ...[name, "127.0.0.1", "openai", "200", String(usage.promptTokens), String(usage.completionTokens)],
      expect.stringMatching(/\d m?s$/),
      expect.stringMatching(/^\d+\.\d$/),
      share,
    ]);
    await rows.first().getByRole("link").click();
    await see(`${usage.cachedTokens} of ${usage.promptTokens} prompt tokens came from the cache`);
    await see("And of Italy?", card("Prompt"));
    await see("Rome", card("Answer"));

    await go("Usage");
    const { total } = await daemon.get("/usage");
    const [tokensIn, tokensOut] = [total.prompt_tokens, total.completion_tokens];
    await see(`${tokensIn + tokensOut} in all`, card("Tokens a day"));
    await page.getByLabel("By").first().selectOption("model");
    const used = page.getByRole("table", { name: "Usage" }).getByRole("row").filter({ hasText: name });
    await used.waitFor();
    expect((await used.locator("td").allInnerTexts()).slice(4, 6)).toEqual([`${tokensIn}`, `${tokensOut}`]);
    expect(await card("Tokens a day").locator("rect").textContent()).toStartWith(
      `${name} · ${tokensIn + tokensOut} · `,
    );

    // Another client's request appears live, and its page shows the word that spoiled the cache.
    await go("Requests");
    await rows.nth(1).waitFor();
    const messages = [{ role: "user", content: "What is the capital of France?" }];
    await daemon.post("/v1/messages", {
      model: name,
      system: "You are a grumpy assistant.",
      messages,
      max_tokens: 2,
    });
    await rows.filter({ hasText: "anthropic" }).filter({ hasText: "200" }).getByRole("link").click();
    expect(await card("Prompt cache").locator("del").textContent()).toStartWith(" helpful assistant.");
    expect(await card("Prompt cache").locator("ins").textContent()).toStartWith(" grumpy assistant.");

    await go("Models");
    await see(name, card("Memory"));
    await button("Unload").click();
    await see("Nothing is loaded");
    await until(async () => (await daemon.get("/engines/ps")).length === 0);

    await go("Logs");
    await see("POST /engines/unload 200");

    const template = join(sandbox.directory, "thinking.jinja");
    writeFileSync(template, THINKING_TEMPLATE);
    await sandbox.ok(["package", "--from", name, "--chat-template", template, "thinker"]);
    await go("Playground");
    await button("New chat").click();
    await page.getByRole("combobox", { name: "Model" }).selectOption({ label: "thinker" });
    const thought = await say("What is the capital of France?");
    expect(await thought.locator(".reasoning .markdown").textContent()).toMatch(/\w/);
    await field("Think before answering").uncheck();
    const answer = await say("And of Italy?");
    expect(await answer.locator("> .markdown").textContent()).toMatch(/\w/);
    expect(await answer.locator(".reasoning").count()).toBe(0);
    await photograph("reasoning");
    expect(complaints).toEqual([]);
  },
);
