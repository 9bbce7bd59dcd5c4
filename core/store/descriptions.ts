import { statSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { messageOf } from "../../spec/errors.ts";
import { parseManifest } from "../../spec/manifest.ts";
import { homePaths } from "../config/home.ts";
import { writeFileAtomic } from "../runtime/files.ts";
import { blobPath, readDocument, viewOfFile } from "./blobs.ts";
import { type Description, describeModel } from "./describe.ts";

/** Raise it when `describeModel` would say something else of the same model. */
const LISTING_VERSION = 4;

interface Known {
  description: Description;
  /** The config's digest. */
  config: string;
  /** Tells whether the manifest or the config has been touched since. */
  stamp: string;
}

/** What each model's manifest and config say, remembered for as long as those two files stay as they are. */
export class Descriptions {
  private readonly known = new Map<string, Known>();
  private readonly root: string;
  private readonly listingPath: string;

  constructor(home: string) {
    this.root = homePaths(home).models;
    this.listingPath = join(home, "cache", "listing.json");
  }

  async of(id: string): Promise<Description> {
    const known = this.known.get(id);
    if (this.isCurrent(id, known)) return known.description;
    this.known.delete(id);
    try {
      const manifest = parseManifest(readDocument(this.root, id, "manifest"));
      const config = manifest.config.digest;
      const stamp = this.stampOf(id, config);
      const description = await describeModel(manifest, readDocument(this.root, config, "config"), (file) =>
        viewOfFile(file, blobPath(this.root, file.layer.digest)),
      );
      this.known.set(id, { description, config, stamp });
      return description;
    } catch (error) {
      return { created: 0, size: 0, summary: {}, problem: messageOf(error) };
    }
  }

  /** Descriptions without the header maps. They are kept on disk, so that a new process need not read every model. */
  async briefsOf(ids: readonly string[]): Promise<Description[]> {
    const saved = await this.readListing();
    const models: Record<string, Known> = {};
    const briefs: Description[] = [];
    let changed = false;
    for (const id of ids) {
      let known = saved[id];
      if (!this.isCurrent(id, known)) {
        const description = briefOf(await this.of(id));
        const full = this.known.get(id);
        if (!full) {
          briefs.push(description);
          continue;
        }
        known = { ...full, description };
        changed = true;
      }
      models[id] = known;
      briefs.push(known.description);
    }
    if (changed || Object.keys(saved).length !== Object.keys(models).length) {
      // A home that is read-only or full must still list.
      await writeFileAtomic(this.listingPath, JSON.stringify({ version: LISTING_VERSION, models })).catch(
        () => undefined,
      );
    }
    return briefs;
  }

  forget(id: string): void {
    this.known.delete(id);
  }

  private async readListing(): Promise<Record<string, Known | undefined>> {
    const listing = await readFile(this.listingPath, "utf8")
      .then(JSON.parse)
      .catch(() => undefined);
    return listing?.version === LISTING_VERSION ? listing.models : {};
  }

  private isCurrent(id: string, known: Known | undefined): known is Known {
    return known !== undefined && known.stamp === this.stampOf(id, known.config);
  }

  private stampOf(id: string, config: string): string {
    const stamp = (digest: string): string => {
      const stats = statSync(blobPath(this.root, digest), { throwIfNoEntry: false });
      return `${stats?.size}@${stats?.mtimeMs}`;
    };
    return `${stamp(id)} ${stamp(config)}`;
  }
}

function briefOf(description: Description): Description {
  const { gguf, safetensors, diffusers, ...summary } = description.summary;
  const trained = Number(gguf?.[`${summary.architecture}.context_length`]) || undefined;
  return { ...description, summary: { ...summary, context_size: summary.context_size ?? trained } };
}
