import { readdir } from "node:fs/promises";
import { join } from "node:path";
import * as v from "valibot";
import { homePaths } from "../config/home.ts";
import { ifExists, readTextIfExists } from "../runtime/files.ts";
import { needsSchema } from "./declaration.ts";

export const ORIGIN_FILE = ".origin.json";

const Origin = v.object({
  version: v.literal(1),
  source: v.string(),
  digest: v.optional(v.string()),
  /** As `plugin add` showed them. They hold, whatever the plugin's code says later. */
  needs: v.optional(needsSchema),
});
export type Origin = Omit<v.InferOutput<typeof Origin>, "version">;

export async function pluginNames(home: string): Promise<string[]> {
  const names = (await ifExists(readdir(homePaths(home).plugins))) ?? [];
  return names.filter((name) => !name.startsWith(".")).sort();
}

/** Undefined for a plugin that was copied in by hand. */
export async function originOf(home: string, name: string): Promise<Origin | undefined> {
  const path = join(homePaths(home).plugins, name, ORIGIN_FILE);
  const text = await readTextIfExists(path);
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), Origin), text);
  if (!parsed.success) return undefined;
  const { version, ...origin } = parsed.output;
  return origin;
}
