// @ts-check
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";

/**
 * Starts a folder that will appear whole or not at all. Fill `content`, with `scratch` for anything else, and then
 * `publish`. Always `discard` at the end.
 * @param {string} folder
 */
export function startFolder(folder) {
  mkdirSync(dirname(folder), { recursive: true });
  const scratch = mkdtempSync(`${folder}.`);
  // A folder of its own inside, since a temporary one is private, and root may install for everyone.
  const content = join(scratch, "content");
  mkdirSync(content);
  return {
    content,
    scratch,
    publish() {
      try {
        renameSync(content, folder);
      } catch (error) {
        // Another process may have finished first, and be using its copy.
        if (!existsSync(folder)) throw error;
      }
    },
    discard: () => rmSync(scratch, { recursive: true, force: true }),
  };
}

/**
 * Makes a folder whole or not at all, unless it is there.
 * @param {string} folder
 * @param {(content: string, scratch: string) => void} fill
 */
export function makeOnce(folder, fill) {
  if (existsSync(folder)) return folder;
  const { content, scratch, publish, discard } = startFolder(folder);
  try {
    fill(content, scratch);
    publish();
  } finally {
    discard();
  }
  return folder;
}

/**
 * @param {string} folder
 * @param {(content: string, scratch: string) => Promise<void>} fill
 */
export async function makeOnceAsync(folder, fill) {
  if (existsSync(folder)) return;
  const { content, scratch, publish, discard } = startFolder(folder);
  await fill(content, scratch).then(publish).finally(discard);
}
