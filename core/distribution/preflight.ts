import type { ByteReader } from "../../spec/byte-reader.ts";
import { BerthError } from "../../spec/errors.ts";
import { readGgufHeader } from "../../spec/gguf/header.ts";
import { obstacleIn } from "../../spec/gguf/obstacles.ts";
import { roleOfPath } from "../../spec/paths.ts";
import { tarEntries, tarIn } from "../../spec/tar.ts";
import { isHelper } from "../../spec/weights.ts";
import { type BackendRoster, ggufReaders } from "../packaging/obstacles.ts";
import { ExhaustedError } from "./http/retry.ts";
import type { ReadableVariant } from "./remote-reader.ts";
import type { Session } from "./session.ts";
import type { RemoteFile } from "./source.ts";

export type { BackendRoster };

/** Reads a GGUF model's header by range, and warns if it will not run. With `runnableOnly` it refuses instead. */
export async function checkRunnable(
  { name, files }: ReadableVariant,
  { backends, runnableOnly }: { backends: BackendRoster; runnableOnly?: boolean },
  session: Session,
): Promise<void> {
  const header = await firstGguf(files)
    .then((reader) => reader && readGgufHeader(reader))
    .catch((error) => {
      session.signal.throwIfAborted();
      // Whatever else is wrong, the download meets it too, and can mend it or word it better.
      if (error instanceof ExhaustedError) throw error;
    });
  const obstacle = header && (await obstacleIn(header, name, await ggufReaders(backends)));
  if (obstacle?.certain && runnableOnly) {
    throw new BerthError("invalid_model", `${obstacle.message} The download was stopped at its header.`);
  }
  if (obstacle) session.notify?.(obstacle.message);
}

/** The first of the weights, or else the archive that is likeliest to hold them. */
export function leadingFile<File extends RemoteFile>(files: readonly File[]): File | undefined {
  const archives = files.filter(({ archive }) => archive).sort((a, b) => b.size - a.size);
  return files.find(({ role, archive }) => role === "weights" && !archive) ?? archives[0];
}

async function firstGguf(files: ReadableVariant["files"]): Promise<ByteReader | undefined> {
  const file = leadingFile(files);
  if (!file || /\.(?:safetensors|dduf)$/i.test(file.path)) return undefined;
  if (!file.archive) return file.reader;
  const tar = tarIn(file.reader, file.archive);
  for await (const { path, offset, size } of tarEntries(tar)) {
    if (roleOfPath(path) !== "weights" || isHelper(path)) continue;
    return { name: path, size, read: (from, length) => tar.read(offset + from, length) };
  }
  return undefined;
}
