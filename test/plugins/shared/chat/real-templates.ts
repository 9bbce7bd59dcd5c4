// The chat templates in the source of each llama.cpp release that Berth ships. They are read in place.

import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { llamaCppSource } from "../../../../bin/build/packages.ts";
import { PINS } from "../../../../bin/install/pins.js";
import { formatOf } from "./support.ts";

/** The source comes as a git bundle. */
export const HAS_TEMPLATES = Boolean(Bun.which("git"));

const sources = new Map();
for (const { release } of HAS_TEMPLATES ? Object.values(PINS.versions) : []) {
  const folder = join(llamaCppSource(release), "models/templates");
  for (const file of readdirSync(folder).filter((name) => name.endsWith(".jinja"))) {
    const [name, source] = [file.replace(".jinja", ""), readFileSync(join(folder, file), "utf8")];
    sources.set((sources.get(name) ?? source) === source ? name : `${name} of ${release}`, source);
  }
}

/** A template that both releases have in the same words is listed once. */
export const TEMPLATE_NAMES = [...sources.keys()].sort();

const formats = new Map();

export function realFormat(name, model) {
  if (model) return formatOf(sources.get(name), model);
  if (!formats.has(name)) {
    const format = formatOf(sources.get(name));
    // TranslateGemma's template renders nothing without its languages.
    const languages = /translategemma/.test(name) && { source_lang_code: "en", target_lang_code: "de" };
    const render = (input, ...more) =>
      format.render({ ...input, templateArguments: { ...languages, ...input.templateArguments } }, ...more);
    formats.set(name, { ...format, render });
  }
  return formats.get(name);
}
