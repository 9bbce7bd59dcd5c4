import { randomUUID } from "node:crypto";
import { constants, copyFile, link, rm } from "node:fs/promises";
import { join } from "node:path";
import type { RequestFile } from "../../../sdk/index.ts";

/**
 * A request with its files moved to where a confined worker can read them, for as long as `loan` lasts.
 * They are linked where they can be, so even a long recording is on the disk once and in no one's memory.
 */
export async function lendFiles(
  request: unknown,
  fields: readonly string[],
  folder: string,
  loan: AsyncDisposableStack,
): Promise<unknown> {
  const lent = { ...(request as Record<string, RequestFile | undefined>) };
  for (const field of fields) {
    const file = lent[field];
    if (!file) continue;
    const path = join(folder, randomUUID());
    loan.defer(() => rm(path, { force: true }).catch(() => undefined));
    await link(file.path, path).catch(() => copyFile(file.path, path, constants.COPYFILE_EXCL));
    lent[field] = { ...file, path };
  }
  return lent;
}
