import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { until } from "../support/berth.ts";
import { noise, startFakeRegistry } from "../support/fake-registry.ts";
import {
  addPuppets,
  consoleSandbox,
  hasChromium,
  launchBrowser,
  NEEDS_CHROMIUM,
  openConsole,
} from "./harness.ts";
import { PNG } from "./puppet/plugin.js";

const PHOTO = { name: "photo.png", mimeType: "image/png", buffer: Buffer.from(PNG, "base64") };
const PARROT_PAGE = "#/models/docker.io/ai/parrot:latest";

describe.skipIf(!hasChromium)(`the console loses nothing and tells the truth${NEEDS_CHROMIUM}`, () => {
  let sandbox, daemon, browser;
  const open = (hash) => openConsole(browser, daemon.url, { hash });
  const modelBox = (ui) => ui.page.getByRole("combobox", { name: "Model" });
  const questionsAre = (ui, ...texts) =>
    until(
      async () => Bun.deepEquals(await ui.page.locator(".question").allInnerTexts(), texts),
      texts.join(),
    );
  async function stall(ui) {
    await ui.field("Message").fill("stall");
    await ui.button("Send").click();
    await ui.page.locator("article > .markdown", { hasText: "stall" }).waitFor();
  }

  beforeAll(async () => {
    sandbox = await consoleSandbox();
    await addPuppets(sandbox);
    [daemon, browser] = await Promise.all([sandbox.serve(), launchBrowser()]);
  });
  afterAll(async () => {
    await browser?.close();
    await sandbox?.dispose();
  });

  test("a question that got no answer goes with the next, unless it was too long", async () => {
    // The first model by name only draws.
    await using ui = await open("#/playground");
    await until(async () => (await modelBox(ui).inputValue()).includes("parrot"));
    await ui.see("not sent with later ones", await ui.say("endless"));
    await ui.page.locator("input[type=file]").setInputFiles(PHOTO);
    await ui.page.getByAltText("photo.png").waitFor();
    await ui.field("Message").fill("ponder");
    await ui.button("Send").dblclick();
    await ui.see("Reading the prompt");
    await ui.field("System prompt").press("Escape");
    await ui.see("Stopped");
    const answer = await ui.say("What is it?");
    expect(await answer.locator("> .markdown").innerText()).toMatch(/^\(image\/png\) ponder\s+What is it\?$/);
    await ui.photograph("stopped");
  });

  test("two tabs add to one conversation, and a version comes back as it was left", async () => {
    await using first = await open("#/playground");
    await first.see("Think before answering");
    await first.say("one");
    await stall(first);
    const second = await first.anotherTab("#/playground");
    await second.button("one").click();
    await second.page.locator('article[aria-busy="true"]', { hasText: "stall" }).waitFor();
    await second.say("three");
    expect(await second.page.getByText("Stopped").count()).toBe(0);
    await questionsAre(first, "one", "stall", "three");
    await second.photograph("two-tabs");
    await first.page.close();
    await second.see("Stopped");
    await second.page.reload();
    await questionsAre(second, "one", "stall", "three");

    const edit = async (index, text) => {
      await second.button("Edit").nth(index).click();
      await second.field("Edited message").fill(text);
      await second.button("Send again").click();
    };
    await edit(1, "two");
    await second.button("Previous version").click();
    await edit(0, "uno");
    await second.button("Previous version").click();
    await questionsAre(second, "one", "stall", "three");
  });

  test("unsent input outlives a reload, another model and the deletion of this one", async () => {
    await sandbox.ok(["tag", "parrot", "raven"]);
    await using ui = await open("#/playground/docker.io/ai/parrot:latest");
    await ui.say("one");
    await ui.button("Edit").click();
    const typed = {
      "Edited message": "uno",
      Message: "A draft",
      "System prompt": "Be brief.",
      Temperature: "0,7",
    };
    for (const [label, text] of Object.entries(typed)) await ui.field(label).fill(text);
    await ui.page.locator("input[type=file]").setInputFiles(PHOTO);
    await ui.page.getByAltText("photo.png").waitFor();
    await modelBox(ui).selectOption({ label: "raven" });
    await sandbox.ok(["rm", "raven"]);
    await ui.page.reload();
    await ui.see("raven is no longer in the store");
    await ui.page.getByAltText("photo.png").waitFor();
    for (const [label, text] of Object.entries(typed)) expect(await ui.field(label).inputValue()).toBe(text);
    expect(await ui.button("Send").isDisabled()).toBe(true);
    await ui.photograph("deleted-model");

    await modelBox(ui).selectOption({ label: "parrot" });
    await ui.field("Max tokens").fill("1,000");
    await ui.see("Max tokens must be a whole number");
    await ui.field("Max tokens").fill("");
    const sent = ui.page.waitForRequest(/chat\/completions/);
    await ui.button("Send").click();
    expect((await sent).postDataJSON().temperature).toBe(0.7);
  });

  test("no value that the model wrote is hidden or changed", async () => {
    await using ui = await open("#/playground/docker.io/ai/parrot:latest");
    await ui.field("Think before answering").uncheck();
    const asWritten = [
      "20~25 minutes at 180~200, or ~5 to ~6",
      "2*3*4 and x**2 + y**2 and (a+b)*(c+d)*e",
      String.raw`__init__.py, C:\*.txt and \d+\.\d+`,
      "See [1] and this[^a].",
      "[1]: https://example.com/a",
      "[^a]: Note",
      "| a |\n|---|\n| 1 | 2 |",
      "$5% + x$ &unknown; <br>",
    ];
    const styled =
      "**a** *b* ~~c~~ 这是**重点**\n\n1990. x\n2005. y\n\n| n |\n|---|\n| 2&times;3<br>&#8804;&mu; |";
    const answer = await ui.say([...asWritten, styled, "مرحبا بالعالم!", "- واحد\n- اثنان"].join("\n\n"));
    const texts = (selector) => answer.locator(".markdown").locator(selector).allInnerTexts();
    expect((await texts("> p")).slice(0, asWritten.length)).toEqual(asWritten);
    expect(await texts("strong, em, del")).toEqual(["a", "b", "c", "重点"]);
    expect(await texts("td")).toEqual(["2×3\n≤μ"]);
    expect(await answer.locator("ol li").evaluateAll((all) => all.map((li) => li.value))).toEqual([
      1990, 2005,
    ]);
    expect(await texts("> :dir(rtl)")).toEqual(["مرحبا بالعالم!", "واحد\nاثنان"]);
    await ui.photograph("markdown");
  });

  test("a refused pull keeps its name and the page, and a stalled one says so", async () => {
    await using registry = await startFakeRegistry();
    const name = `${registry.host}/team/model`;
    registry.addModel("team/model:latest", [noise(4 * 2 ** 20)]);
    await using ui = await open("#/models");
    for (const [kind, status] of [
      ["manifests", 401],
      ["blobs", 403],
    ]) {
      registry.fault = (call) => (call.kind === kind ? { status } : undefined);
      await ui.field("Model to pull").fill(name);
      await ui.button("Pull").click();
      await ui.see(status === 401 ? "Check the name" : "Forbidden", ui.card(`Pull of ${name}`));
      expect(await ui.field("Model to pull").inputValue()).toBe(name);
      await ui.photograph(`pull-${status}`);
    }
    registry.fault = () => ({ stallAfter: 2 ** 20, bytesPerSecond: 2 ** 21 });
    await ui.button("Try again").click();
    await ui.see("Nothing is arriving");
    await ui.photograph("pull-stalled");
    await ui.button("Cancel").click();

    // This one fails after its status has gone out.
    registry.fault = () => ({ corruptAt: 3 * 2 ** 20 });
    await ui.button("Pull").click();
    await ui.card(`Pull of ${name}`).getByRole("alert").waitFor();
    await until(() => /POST \/models\/create [45]\d\d .*digest/i.test(daemon.output.stderr));
    expect(daemon.output.stderr).not.toContain("POST /models/create 200");
  });

  test("settings that will not work say so, and so does a busy model that is unloaded", async () => {
    await using ui = await open(PARROT_PAGE);
    for (const [size, flags, said] of [
      ["1024", "-c 512", "a runtime flag makes it 512"],
      ["16384", "", "trained for a context of 8192"],
      ["99999999999", "", /must be at most \d+, not 99999999999/],
    ]) {
      await ui.field("Context size").fill(size);
      await ui.field("Runtime flags").fill(flags);
      await ui.button("Save").click();
      await ui.see(said);
      expect(await ui.page.getByText("Saved.").filter({ hasNotText: "Not saved" }).count()).toBe(0);
      await ui.photograph(`settings-${size}`);
    }
    await ui.button("Reset").click();
    await ui.see("Back to the defaults");

    await ui.link("Try").click();
    await stall(ui);
    await ui.go("Models");
    await ui.page.getByRole("row", { name: "parrot" }).getByRole("button", { name: "Unload" }).click();
    await ui.see("Unloading");
    await ui.photograph("unloading");
  });

  test("a stopped daemon is announced above what is on show, which then comes back by itself", async () => {
    await using editing = await open(PARROT_PAGE);
    await editing.field("Keep alive").fill("3h");
    const [idle, late] = [await editing.anotherTab("#/backends"), await editing.anotherTab("#/logs")];
    await idle.card("puppet").waitFor();
    await daemon.stop();
    for (const ui of [editing, idle]) await ui.see("Berth does not answer");
    await late.go("Models");
    expect(await idle.card("puppet").isVisible()).toBe(true);
    await editing.photograph("outage");

    daemon = await sandbox.serve([], { env: { BERTH_PORT: new URL(daemon.url).port } });
    await late.link("parrot").waitFor();
    for (const { page } of [editing, idle, late])
      await page.getByRole("alert").waitFor({ state: "detached" });
    expect(await editing.field("Keep alive").inputValue()).toBe("3h");
  });

  // Last, since it leaves the daemon with keys.
  test("the first key keeps earlier conversations, caches are told apart, and a rate limit passes", async () => {
    await using ui = await open("#/playground/docker.io/ai/parrot:latest");
    await ui.say("A question about naïve herons");
    const makeKey = async (...args) => (await sandbox.ok(["key", "create", ...args])).trim();
    const [admin, guest] = [
      await makeKey("ops", "--scope", "admin"),
      await makeKey("guest", "--rate-limit", "30"),
    ];
    const signIn = async (key) => {
      await ui.page.getByLabel("API key").fill(key);
      await ui.button("Sign in").click();
    };
    await ui.go("Models");
    await signIn(admin);
    await ui.go("Playground");
    await ui.see("also has 1 made without an API key");
    await ui.photograph("first-key");
    await ui.button("Move to this key").click();
    await ui.button("A question about naïve herons").click();
    await questionsAre(ui, "A question about naïve herons");

    const headers = { "x-api-key": guest };
    for (const content of ["Something else", "A question about naïve herons"]) {
      // As Python's clients write it.
      const body = JSON.stringify({ model: "parrot", messages: [{ role: "user", content }] }).replace(
        "ï",
        "\\u00ef",
      );
      await fetch(`${daemon.url}/v1/chat/completions`, { method: "POST", headers, body });
    }
    await ui.go("Requests");
    await ui.field("Filter requests").fill("guest NAÏVE");
    const rows = ui.page.locator("tbody tr");
    await until(async () => (await rows.count()) === 1);
    await rows.getByRole("link").click();
    await ui.see("had sent a prompt that starts the same way");
    await ui.photograph("other-key");

    await ui.go("Models");
    await ui.button("Sign out").click();
    await signIn(guest);
    await ui.link("parrot").waitFor();
    // The allowance refills, so it is used up again until a reload meets the limit.
    await until(async () => {
      while ((await fetch(`${daemon.url}/whoami`, { headers })).ok);
      const asked = ui.page.waitForResponse(/whoami/);
      await ui.page.reload();
      return (await asked).status() === 429;
    });
    await ui.see("limited to 30 requests a minute");
    await ui.photograph("rate-limit");
    await ui.button("Sign out").waitFor();
  });
});
