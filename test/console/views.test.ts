import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { until } from "../support/berth.ts";
import { startFakeHub } from "../support/fake-hub.ts";
import { startFakeRegistry } from "../support/fake-registry.ts";
import { tinyGguf } from "../support/gguf-models.ts";
import { sampleGguf } from "../support/gguf-writer.ts";
import {
  addModelSaying,
  addPuppets,
  consoleSandbox,
  hasChromium,
  launchBrowser,
  NEEDS_CHROMIUM,
  openConsole,
} from "./harness.ts";
import { PNG } from "./puppet/plugin.js";

const MARKUP = `<img src=x onerror=alert(1)><script>alert(2)</script><b id="planted">bold</b>`;
const PARROT = "#/playground/docker.io/ai/parrot:latest";

describe.skipIf(!hasChromium)(`the console${NEEDS_CHROMIUM}`, () => {
  let sandbox, daemon, browser, registry, hub;
  const open = (hash, options = {}) => openConsole(browser, daemon.url, { hash, ...options });

  beforeAll(async () => {
    hub = await startFakeHub({
      "acme/Tiny-GGUF": { "t-Q8_0.gguf": readFileSync(tinyGguf()), "t-Q2_K.gguf": sampleGguf() },
    });
    sandbox = await consoleSandbox({ HF_ENDPOINT: hub.url });
    cpSync(
      join(import.meta.dirname, "puppet/latecomer.js"),
      join(sandbox.home, "plugins/latecomer/plugin.js"),
    );
    await addPuppets(sandbox);
    await addModelSaying(sandbox, "hostile", MARKUP);
    [daemon, browser, registry] = await Promise.all([sandbox.serve(), launchBrowser(), startFakeRegistry()]);
  });
  afterAll(async () => {
    await browser?.close();
    await registry?.[Symbol.asyncDispose]();
    await hub?.stop();
    await sandbox?.dispose();
  });

  test("markup in names, metadata, prompts, answers and logs stays text", async () => {
    await using ui = await open("#/models");
    const { page, card, go, see } = ui;
    const seeAsText = async (within) => {
      await see(MARKUP, within);
      expect(await page.locator("main").locator("img, script, iframe, #planted").count()).toBe(0);
    };
    await ui.link("hostile").click();
    await see("does not know the architecture", card("Backend"));
    await seeAsText(card("About"));
    await seeAsText(card("Metadata").locator("dt"));
    await seeAsText(card("Metadata").locator("dd"));

    await go("Playground");
    await page.getByRole("combobox", { name: "Model" }).selectOption({ label: "parrot" });
    const links = `[run](javascript:alert(3)) [page](data:text/html,x) ![pixel](${registry.url}/pixel.png)`;
    const answer = await ui.say(`${MARKUP}\n\n${links}\n\n\`\`\`html\n${MARKUP}\n\`\`\``);
    await seeAsText(page.locator(".question"));
    await seeAsText(answer.locator("> .markdown"));
    const hrefs = await answer.locator("> .markdown a").evaluateAll((all) => all.map((a) => a.href));
    expect(hrefs).toEqual([`${registry.url}/pixel.png`]);

    await ui.link("Details").click();
    await seeAsText(card("Prompt"));
    await seeAsText(card("Answer"));

    // No stored model can have such a name, but a request can ask for one.
    const body = { model: MARKUP, messages: [{ role: "user", content: "Hi" }] };
    await daemon.post("/v1/chat/completions", body, { headers: { "user-agent": MARKUP } });
    await go("Requests");
    await seeAsText(page.getByRole("table"));
    await ui.link(MARKUP).click();
    await seeAsText(card("Request"));
    await go("Logs");
    await seeAsText(page.getByRole("log"));
    // Chromium logs every error status, and Berth rightly refuses to run this model.
    expect(ui.complaints.filter((text) => !text.includes("status of 422"))).toEqual([]);
    expect(registry.requests).toEqual([]);
  });

  test("the browser itself refuses HTML from text, and other origins", async () => {
    await using ui = await open("#/models");
    const setHtml = ui.page.evaluate(() => document.body.insertAdjacentHTML("beforeend", "<b>bold</b>"));
    await expect(setHtml).rejects.toThrow("TrustedHTML");
    await expect(ui.page.evaluate((url) => fetch(url, { mode: "no-cors" }), registry.url)).rejects.toThrow();
    expect(registry.requests).toEqual([]);
    expect(ui.complaints.join("\n")).toContain("Content Security Policy");
  });

  test("an answer shows Markdown and reasoning, can be stopped, and keeps its text on a failure", async () => {
    await using ui = await open(PARROT);
    const answer = await ui.say("# Title\n\n3. **bold** &amp; `a<b`\n\n| x |\n|--:|\n| 1 |");
    const markdown = answer.locator("> .markdown");
    expect(await markdown.locator("h3, li[value='3'], strong, code, td.right").allTextContents()).toEqual([
      ...["Title", "bold & a<b", "bold", "a<b", "1"],
    ]);
    await answer.getByText("Reasoning").click();
    await ui.see("Asked to repeat", answer);

    await ui.page.getByLabel("Think before answering").uncheck();
    expect(await (await ui.say("plain")).locator("details").count()).toBe(0);
    expect(await (await ui.say(`${"> ".repeat(3000)}deep`)).innerText()).toContain("deep");

    const pondered = ui.say("ponder");
    await ui.see("Reading the prompt: 75%");
    await ui.button("Stop").click();
    await pondered;

    const stalled = ui.say("stall");
    await ui.page.getByRole("article").getByText("stall", { exact: true }).waitFor();
    await ui.button("Stop").click();
    expect(await (await stalled).innerText()).toContain("Stopped");
    await until(async () => (await daemon.get("/engines/activity")).at(-1).status === 499);

    expect(await (await ui.say("fail")).innerText()).toMatch(/^fail\s.*The strings snapped/s);
    expect(ui.complaints).toEqual([]);
  });

  test("conversations outlive a reload, and editing or regenerating keeps the old version", async () => {
    await using ui = await open(PARROT, { permissions: ["clipboard-read", "clipboard-write"] });
    const { page } = ui;
    const answers = page.locator("article > .markdown");
    const shows = (...texts) =>
      until(async () => Bun.deepEquals(await answers.allInnerTexts(), texts), texts.join());
    const sent = [];
    page.on(
      "request",
      (request) => request.method() === "POST" && sent.push(request.postDataJSON().messages),
    );
    await ui.field("System prompt").fill("Be brief.");
    await ui.say("**one**");
    await ui.say("two");
    await ui.button("Regenerate").last().click();
    await ui.see("2 / 2");
    await until(() => sent.length === 3);
    expect(sent[2]).toEqual(sent[1]);

    await ui.button("Edit").first().click();
    await ui.field("Edited message").fill("uno");
    await ui.button("Send again").click();
    await shows("uno");
    await ui.button("Previous version").click();
    await shows("one", "two");
    await page.getByRole("article").first().getByRole("button", { name: "Copy" }).click();
    expect(await page.evaluate(() => navigator.clipboard.readText())).toBe("**one**");

    await page.reload();
    await shows("one", "two");
    expect(await ui.field("System prompt").inputValue()).toBe("Be brief.");
    expect(await page.locator("article footer strong").allInnerTexts()).toEqual(["parrot", "parrot"]);

    await ui.button("New chat").click();
    await ui.field("Message").fill("stall");
    await ui.button("Send").click();
    await ui.button("stall").waitFor();
    await page.reload();
    await ui.see("Stopped");
    await ui.button("Delete stall").click();
    await ui.button("Delete").click();
    await ui.button("stall").waitFor({ state: "detached" });
    await ui.button("**one**").click();
    await shows("one", "two");
    expect(ui.complaints).toEqual([]);
  });

  test("files and images are attached, and others refused by name", async () => {
    await using ui = await open(PARROT);
    const file = (name, buffer) => ({ name, buffer, mimeType: "application/octet-stream" });
    await ui.page
      .locator("input[type=file]")
      .setInputFiles([
        file("notes.txt", Buffer.from("café", "latin1")),
        file("photo", Buffer.from(PNG, "base64")),
        file("paper.pdf", Buffer.from("%PDF-1.7")),
      ]);
    await ui.see("paper.pdf is a PDF");
    const answer = (await ui.say("Look")).locator("> .markdown");
    expect(await answer.innerText()).toMatch(
      /^\(image\/png\) <file name="notes.txt">\s+café\s+<\/file>\s+Look$/,
    );
    await ui.page.reload();
    await until(() => ui.page.getByAltText("photo").evaluate((image) => image.naturalWidth === 1));
    expect(ui.complaints).toEqual([]);
  });

  test("maths is typeset and code coloured, by libraries that load only then", async () => {
    await using ui = await open(PARROT);
    const libraries = [];
    ui.page.on("request", (request) => libraries.push(...(/typeset|highlight/.exec(request.url()) ?? [])));
    await ui.page.getByLabel("Think before answering").uncheck();
    const plain = String.raw`x\,dx costs $5 or $10, \{a\}`;
    expect(await (await ui.say(plain)).locator(".markdown").innerText()).toBe(plain);
    expect(libraries).toEqual([]);

    const [inline, block] = [String.raw`\int x\,dx`, "\na_1 * b\n=\n- c_2 * |d|\n"];
    const answer = await ui.say(
      `So $${inline}$ and\n$$${block}$$\nbut $\\oops{$.\n\n~~~py\nreturn "$a$"\n~~~`,
    );
    await answer.locator("math[display=block]").waitFor();
    expect(await answer.locator("math annotation").allTextContents()).toEqual([inline, block]);
    await ui.see("$\\oops{$", answer);
    expect(await answer.locator(".hljs-string").innerText()).toBe('"$a$"');
    expect(await ui.page.evaluate(() => [...document.fonts].map(({ status }) => status))).toEqual([
      "loaded",
      "loaded",
    ]);
    expect(ui.complaints).toEqual([]);
  });

  test("the charts show one model at a time, and the backends their state", async () => {
    await sandbox.ok(["package", "--from", "parrot", "--context-size", "512", "macaw"]);
    for (const model of ["parrot", "macaw"])
      await daemon.post("/v1/chat/completions", { model, messages: [{ role: "user", content: "Hi" }] });
    const answered = (await daemon.get("/engines/activity")).filter(({ finishReason }) => finishReason);
    await using ui = await open("#/requests");
    const bars = ui.card("Cache hit rate").locator("rect");
    await until(async () => (await bars.count()) === 1);
    await ui.page.getByLabel("Charts for").selectOption("parrot");
    await until(async () => (await bars.count()) === answered.length - 1);

    await ui.go("Backends");
    await ui.see("Ready", ui.card("puppet"));
    await ui.see("parrot, painter, scribe", ui.card("puppet"));
    await ui.see("Not for this machine");
    await ui.card("latecomer").getByRole("button", { name: "Install" }).click();
    await ui.see("Ready", ui.card("latecomer"));
    expect(ui.complaints).toEqual([]);
  });

  test("a search says which quantisation fits, before it is pulled", async () => {
    await using ui = await open("#/models");
    await ui.field("Model to pull").fill("tiny");
    await ui.button("Search").click();
    await ui.button("Does it fit?").click();
    const variant = (name) => ui.card("Search results").getByRole("listitem").filter({ hasText: name });
    await variant("Q8_0").getByText("Fits", { exact: true }).waitFor();
    await ui.see("Does not fit", variant("Q2_K"));
    expect(await ui.card("Search results").getByRole("alert").innerText()).toMatch(
      /^[^\n]*was refused[^\n]*$/,
    );
    expect(await sandbox.ok(["ls"])).not.toContain("acme");
    await variant("Q8_0").getByRole("button").click();
    await ui.link("hf.co/acme/tiny-gguf:Q8_0").waitFor();
    expect(ui.complaints).toEqual([]);
  });

  test("a speech model writes down a file and the microphone, and a refusal can be tried again", async () => {
    await using ui = await open("#/playground/docker.io/ai/scribe:latest");
    const { page, see } = ui;
    await page.getByLabel("Translate into English").check();
    await page
      .locator("input[type=file]")
      .setInputFiles({ name: "talk.wav", mimeType: "audio/wav", buffer: Buffer.from("RIFF") });
    await see("does not support translation");
    await page.getByLabel("Translate into English").uncheck();
    await page.getByLabel("Language").fill("de");
    await ui.button("Try again").click();
    await see("Heard 52494646 in de.");

    await ui.button("Record").click();
    // A recorder that is stopped before its first sound gives an empty file.
    await Bun.sleep(500);
    await ui.button("Stop recording").click();
    await see("Heard 1a45dfa3 in de.");
    await ui.photograph("speech");
  });

  test("an image model draws, with step progress", async () => {
    await using ui = await open("#/playground/docker.io/ai/painter:latest");
    await ui.field("Steps").fill("30");
    await ui.field("Seed").fill("7");
    await ui.field("Prompt").fill("A boat");
    await ui.button("Generate").click();
    await ui.see(/Step \d+ of 30/);
    await ui.see("Seed 7");
    await until(() => ui.page.getByAltText("A boat").evaluate((image) => image.naturalWidth === 1));
    expect(ui.complaints).toEqual([]);
  });

  test("settings are saved, cleared and refused, and those not edited stay", async () => {
    await daemon.post("/engines/_configure?preload=false", { model: "parrot", keep_alive: "1h", slots: 3 });
    const stored = async () => (await daemon.get("/engines/_configure?model=parrot"))[0]?.Config;
    await using ui = await open("#/models/docker.io/ai/parrot:latest");
    await ui.see("puppet", ui.card("Backend"));
    await ui.field("Context size").fill("1024");
    await ui.field("Requests at once").fill("");
    await ui.field("Backend options").fill("volume = 11");
    await ui.field("Runtime flags").fill("--temp 0.5");
    await ui.button("Save").click();
    await ui.see("Saved.");
    expect(await stored()).toEqual({
      "context-size": 1024,
      keep_alive: "1h0m0s",
      "runtime-flags": ["--temp", "0.5"],
      options: { volume: "11" },
    });

    await ui.field("Backend options").fill("");
    await ui.field("Runtime flags").fill("");
    await ui.button("Save").click();
    await ui.see("Saved.");
    expect(await stored()).toEqual({ "context-size": 1024, keep_alive: "1h0m0s" });

    await ui.field("Keep alive").fill("soon");
    await ui.button("Save").click();
    await ui.see('"soon" is not a duration');
    await ui.button("Reset").click();
    await ui.see("Back to the defaults");
    expect(await stored()).toBeUndefined();
  });

  test("a model loads from its page, and one that cannot says why", async () => {
    await daemon.post("/engines/unload", { all: true });
    await using ui = await open("#/models/docker.io/ai/painter:latest");
    await ui.button("Load").click();
    await ui.see("After 5m idle");
    expect(await daemon.get("/engines/ps")).toMatchObject([{ backend_name: "puppet" }]);

    await ui.go("Models");
    await ui.page.getByRole("row", { name: "hostile" }).getByRole("button", { name: "Load" }).click();
    const reason = ui.page.getByRole("dialog", { name: "Cannot load hostile" }).getByRole("alert");
    expect(await reason.innerText()).toContain("does not know the architecture");
  });

  test("a failed pull can be tried again, and a model deleted by keyboard", async () => {
    const name = `${registry.host}/team/late`;
    await using ui = await open("#/models");
    await ui.field("Model to pull").fill(name);
    await ui.page.keyboard.press("Enter");
    await ui.card(`Pull of ${name}`).getByRole("alert").waitFor();
    registry.addModel("team/late:latest", [sampleGguf({ seed: 2 })]);
    await ui.button("Try again").click();
    await ui.link(name).press("Enter");

    await ui.button("Delete").press("Enter");
    await ui.page.getByRole("dialog").waitFor();
    await ui.page.keyboard.press("Tab");
    await ui.page.keyboard.press("Enter");
    await ui.link("parrot").waitFor();
    expect(await sandbox.ok(["ls"])).not.toContain("late");
  });

  test("no view is wider than a phone, and the theme can be switched", async () => {
    await using ui = await open("#/models", { viewport: { width: 360, height: 700 }, colorScheme: "dark" });
    const overflow = () => ui.page.locator("main").evaluate((main) => main.scrollWidth - innerWidth);
    await ui.link("hostile").click();
    await ui.card("Metadata").waitFor();
    expect(await overflow()).toBe(0);
    for (const view of ["Models", "Playground", "Backends", "Requests", "Logs"]) {
      await ui.go(view);
      await ui.page.getByRole("heading", { name: view, exact: true }).waitFor();
      await ui.page.locator("main .card").first().waitFor();
      expect(await overflow()).toBe(0);
    }

    const background = () => ui.page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const dark = await background();
    await ui.button("Switch theme").click();
    await ui.page.reload();
    expect(await background()).not.toBe(dark);
  });

  test("with keys it asks for one, and says what an inference key cannot do", async () => {
    await using keyed = await consoleSandbox({ BERTH_RECORD_BODIES: "false" });
    const guest = (await keyed.ok(["key", "create", "guest"])).trim();
    const admin = (await keyed.ok(["key", "create", "ops", "--scope", "admin"])).trim();
    const server = await keyed.serve();
    await using ui = await openConsole(browser, server.url);
    const signIn = async (key) => {
      await ui.page.getByLabel("API key").fill(key);
      await ui.button("Sign in").click();
    };
    await signIn("wrong");
    await ui.see("That key is not valid");
    await signIn(guest);
    await ui.see("deleting need an admin key");
    await ui.go("Requests");
    await ui.see("Requests need an admin key");
    await signIn(admin);
    await ui.see("No requests yet");

    const body = { model: "absent", messages: [{ role: "user", content: "A secret" }] };
    await server.post("/v1/chat/completions", body, { headers: { "x-api-key": guest } });
    await ui.see("guest", ui.page.getByRole("table"));
    await ui.link("absent").click();
    await ui.page.reload();
    await ui.see("Prompts and answers are not recorded");

    await ui.go("Logs");
    await ui.see("Live");
    await keyed.ok(["key", "rm", "ops"]);
    await ui.go("Models");
    await ui.see("This Berth asks for an API key");
    await signIn(guest);
    await ui.button("Sign out").waitFor();
    await server.stop();
    await ui.go("Playground");
    await ui.see("Berth does not answer");
  });
});
