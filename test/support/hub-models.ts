import { createHash } from "node:crypto";
import { createWriteStream, existsSync, mkdirSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import PINS from "./hub-models.json";
import { MODEL_CACHE } from "./models.ts";

const HUB = (process.env.HF_ENDPOINT || "https://huggingface.co").replace(/\/$/, "");

/**
 * The folder of a Hugging Face model that `hub-models.json` lists, with the commit and each file's SHA-256.
 * A file is downloaded once into the tests' cache.
 */
export async function hubModel(name: keyof typeof PINS): Promise<string> {
  const { commit, files } = PINS[name];
  const folder = join(MODEL_CACHE, "hub", name, commit.slice(0, 12));
  await Promise.all(
    Object.entries(files)
      .filter(([path]) => !existsSync(join(folder, path)))
      .map(([path, sha256]) =>
        download(`${HUB}/${name}/resolve/${commit}/${path}`, join(folder, path), sha256),
      ),
  );
  return folder;
}

async function download(url: string, path: string, sha256: string) {
  const response = await fetch(url);
  if (!response.ok) throw new Error(`${url} answered ${response.status}.`);
  mkdirSync(dirname(path), { recursive: true });
  // Outside the model's folder, which another test may be packaging.
  const scratch = join(MODEL_CACHE, `download-${crypto.randomUUID()}`);
  const hash = createHash("sha256");
  try {
    await pipeline(async function* () {
      for await (const chunk of response.body) {
        hash.update(chunk);
        yield chunk;
      }
    }, createWriteStream(scratch));
    if (hash.digest("hex") !== sha256) throw new Error(`${url} does not have the SHA-256 ${sha256}.`);
    renameSync(scratch, path);
  } finally {
    rmSync(scratch, { force: true });
  }
}
