import { lstatSync, statSync } from "node:fs";
import { basename, dirname } from "node:path";
import * as v from "valibot";
import { BerthError } from "../../spec/errors.ts";
import { isJsonObject } from "../../spec/objects.ts";
import { describeIssue } from "../../spec/parse.ts";
import { readTextIfExists } from "../runtime/files.ts";
import { replaceJsonFile } from "./full-disk.ts";
import { withLock } from "./lock.ts";

const FORMAT_VERSION = 1;

interface StateOptions<T> {
  empty?: T;
  advice?: string;
  /** Where its lock is kept, if the file is not at the top of the home. */
  home?: string;
  /** For a file with a later format: the newest that is read, and the oldest that can hold a state. */
  format?: { newest: number; neededFor(state: T): number };
}

/** A small owner-only JSON file in the home, which any process may change. */
export class StateFile<T extends object> {
  private cached?: { stamp: string; value: T };

  /** `schema` must fill in the empty state from `{}`, unless `options` gives that state. */
  constructor(
    private readonly path: string,
    private readonly schema: v.GenericSchema<unknown, T>,
    private readonly options: StateOptions<T> = {},
  ) {}

  /** Costs one `stat` while the file is unchanged. */
  async read(): Promise<T> {
    const stats = statSync(this.path, { throwIfNoEntry: false });
    const stamp = `${stats?.ino}:${stats?.size}:${stats?.mtimeMs}`;
    if (this.cached?.stamp !== stamp) this.cached = { stamp, value: await this.load() };
    return this.cached.value;
  }

  async update(change: (current: T) => T): Promise<void> {
    const { home, format } = this.options;
    // The files of one folder share a lock, so that lock files do not pile up with them.
    const lockName = basename(home === undefined ? this.path : dirname(this.path));
    await withLock(home ?? dirname(this.path), lockName, async () => {
      const state = change(await this.load());
      const next = { version: format?.neededFor(state) ?? FORMAT_VERSION, ...state };
      await replaceJsonFile(this.path, `${JSON.stringify(next, null, 2)}\n`, 0o600);
      this.cached = undefined;
    });
  }

  private async load(): Promise<T> {
    const { empty, advice = "Mend it, or delete it to start afresh." } = this.options;
    const damaged = (fault: string): BerthError =>
      new BerthError("internal", `${this.path} ${fault}. ${advice}`);
    const text = await readTextIfExists(this.path);
    if (text === undefined) {
      if (lstatSync(this.path, { throwIfNoEntry: false })?.isSymbolicLink())
        throw damaged("links to nothing");
      return empty ?? v.parse(this.schema, {});
    }
    const json = v.safeParse(v.pipe(v.string(), v.parseJson()), text);
    if (!json.success) throw damaged("is not valid JSON");
    if (!isJsonObject(json.output)) throw damaged("is not a JSON object");
    if (Number(json.output.version) > (this.options.format?.newest ?? FORMAT_VERSION)) {
      throw new BerthError("internal", `${this.path} was written by a newer Berth. Upgrade Berth to use it.`);
    }
    const state = v.safeParse(this.schema, json.output, { abortEarly: true });
    if (state.success) return state.output;
    throw damaged(`is damaged: ${describeIssue(state.issues[0])}`);
  }
}
