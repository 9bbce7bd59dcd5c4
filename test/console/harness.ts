import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { buildConsole } from "../../bin/build/console.ts";
import { RUNTIME, Sandbox } from "../support/berth.ts";
import { sampleGguf } from "../support/gguf-writer.ts";

const CHROMIUM = ["chromium", "chromium-browser", "google-chrome"]
  .map((name) => Bun.which(name))
  .find(Boolean);
export const hasChromium = CHROMIUM !== undefined;
export const NEEDS_CHROMIUM = hasChromium ? "" : " (skipped: there is no chromium on PATH)";

/** Without these, Chromium calls its maker's servers. */
const OFFLINE_FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

const FAKE_MICROPHONE = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"];

const DESKTOP = { width: 1200, height: 760 };

let built;

/** A sandbox whose daemons can serve the page. */
export async function consoleSandbox(env = {}) {
  built ??= RUNTIME === "binary" ? undefined : buildConsole();
  await built;
  return new Sandbox(env);
}

/** Adds the models `parrot`, `painter` and `scribe`, and the backend that plays them. */
export async function addPuppets(sandbox) {
  await sandbox.ok(["plugin", "add", join(import.meta.dirname, "puppet")]);
  for (const name of ["parrot", "painter", "scribe"]) {
    const folder = join(sandbox.directory, name);
    mkdirSync(folder);
    writeFileSync(join(folder, "weights.bin"), name);
    await sandbox.ok(["package", "--dir", folder, "--model-format", name, name]);
  }
}

/** Adds a GGUF model that has `text` in every place where its author can put some. */
export async function addModelSaying(sandbox, name, text) {
  const path = join(sandbox.directory, `${name}.gguf`);
  const metadata = { "general.architecture": text, "general.name": text, [`general.${text}`]: "key" };
  writeFileSync(path, sampleGguf({ metadata }));
  await sandbox.ok(["package", "--gguf", path, name]);
}

export async function launchBrowser() {
  const { chromium } = await import("playwright-core");
  return chromium.launch({ executablePath: CHROMIUM, args: [...OFFLINE_FLAGS, ...FAKE_MICROPHONE] });
}

/** Opens the console. `complaints` gathers console errors, uncaught errors, alerts and requests to other origins. */
export async function openConsole(browser, url, { hash = "", ...options } = {}) {
  const context = await browser.newContext({ viewport: DESKTOP, ...options });
  context.setDefaultTimeout(60_000);
  return openTab(context, url, hash);
}

/** With BERTH_TEST_SCREENSHOTS set to a folder, saves the page there in both themes and at a phone's width. */
async function photograph(page, name) {
  const folder = process.env.BERTH_TEST_SCREENSHOTS;
  if (!folder) return;
  for (const [look, colorScheme, size] of [
    ["phone", "dark", { width: 360, height: 760 }],
    ["dark", "dark", DESKTOP],
    ["light", "light", DESKTOP],
  ]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize(size);
    await page.screenshot({ path: join(folder, `${name}-${look}.png`), animations: "disabled" });
  }
}

async function openTab(context, url, hash) {
  const page = await context.newPage();
  const complaints = [];
  page.on(
    "console",
    (message) => ["error", "warning"].includes(message.type()) && complaints.push(message.text()),
  );
  page.on("pageerror", (error) => complaints.push(String(error)));
  page.on("dialog", (dialog) => {
    complaints.push(`dialog: ${dialog.message()}`);
    return dialog.dismiss();
  });
  context.on("request", (request) => {
    if (!request.url().startsWith(`${url}/`)) complaints.push(`request to ${request.url()}`);
  });
  await page.goto(`${url}/${hash}`);

  const button = (name) => page.getByRole("button", { name, exact: true });
  const link = (name) => page.getByRole("link", { name, exact: true });
  const card = (name) => page.getByRole("region", { name, exact: true });
  const field = (name) => page.getByLabel(name, { exact: true });
  return {
    ...{ page, complaints, button, link, card, field },
    photograph: (name) => photograph(page, name),
    anotherTab: (hash) => openTab(context, url, hash),
    go: (view) => page.getByRole("navigation").getByRole("link", { name: view }).click(),
    see: (text, within = page) => within.getByText(text).first().waitFor(),
    /** Sends a chat message, and returns its answer's element once that has ended. */
    async say(text) {
      const answer = page.getByRole("article").nth(await page.getByRole("article").count());
      await field("Message").fill(text);
      await field("Message").press("Enter");
      await answer.and(page.locator('[aria-busy="false"]')).waitFor();
      return answer;
    },
    [Symbol.asyncDispose]: () => context.close(),
  };
}

/** Has an image model draw in the playground, and gives the width and height of what the page shows. */
export async function drawInConsole(url, model, size) {
  await using browser = await launchBrowser();
  const ui = await openConsole(browser, url, { hash: `#/playground/${model}` });
  ui.page.setDefaultTimeout(300_000);
  await ui.field("Size").fill(size);
  await ui.field("Steps").fill("3");
  await ui.field("Prompt").fill("a cat");
  await ui.button("Generate").click();
  const picture = ui.page.getByAltText("a cat");
  const failure = ui.page.getByRole("alert");
  await picture.or(failure).waitFor();
  if (await failure.isVisible()) throw new Error(await failure.innerText());
  await picture.evaluate((image) => image.decode());
  await ui.photograph("drawn");
  return await picture.evaluate((image) => [image.naturalWidth, image.naturalHeight]);
}
