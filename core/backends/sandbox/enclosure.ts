import { createHash } from "node:crypto";
import { linkSync, mkdirSync, mkdtempSync, readdirSync, realpathSync, rmSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Model } from "../../../sdk/index.ts";
import { homePaths } from "../../config/home.ts";
import { isProcessAlive } from "../../runtime/machine.ts";
import { contains, type Policy, real } from "./policy.ts";
import type { Mechanism } from "./system.ts";

/**
 * The sandbox of one worker. It cannot grow, and a spare worker starts before its model is known. So the worker
 * may read one empty folder, into which a model's files are hard-linked for as long as it needs them.
 */
export class Enclosure {
  /** Left out where the worker reads the store itself. */
  readonly loanFolder?: string;
  /** How many calls hold each lent model, by its directory. */
  private readonly loans = new Map<string, number>();
  private readonly writableAtStart: string;

  constructor(
    private readonly mechanism: Mechanism,
    private readonly policy: Policy,
    private readonly home: string,
    private readonly variables: Readonly<Record<string, string>>,
  ) {
    if (mechanism.lends) this.loanFolder = newLoanFolder(homePaths(home).loans);
    else mkdirSync(homePaths(home).bundles, { recursive: true });
    this.writableAtStart = identities(policy.write);
  }

  command(channel: string, scratch: string): [string, ...string[]] {
    const { bundles, models } = homePaths(this.home);
    const read = [...this.policy.read, ...(this.loanFolder ? [this.loanFolder] : real([bundles, models]))];
    const policy = { ...this.policy, read, write: [...this.policy.write, scratch] };
    return this.mechanism.command(policy, channel, { ...this.variables, TMPDIR: scratch });
  }

  /** The sandbox allows the folders themselves and not their paths, so one that is made anew is out of reach. */
  get hasLostFolder(): boolean {
    return identities(this.policy.write) !== this.writableAtStart;
  }

  /** Undefined if it takes a new worker, as when files cannot be linked or a folder of this one was replaced. */
  lend(models: readonly Model[]): Disposable | undefined {
    if (this.hasLostFolder) return undefined;
    const loan = new DisposableStack();
    try {
      for (const model of models) this.link(model, loan);
      return loan;
    } catch {
      loan.dispose();
      return undefined;
    }
  }

  /** The model as the worker finds it. */
  locate(model: Model): Model {
    return this.loans.has(model.directory) ? { ...model, directory: this.placeOf(model) } : model;
  }

  private placeOf({ directory }: Model): string {
    return join(this.loanFolder ?? "", createHash("sha256").update(directory).digest("hex").slice(0, 16));
  }

  private link(model: Model, loan: DisposableStack): void {
    const { directory, files } = model;
    if (this.loanFolder === undefined) {
      if (contains(homePaths(this.home).bundles, directory)) return;
      throw new Error("It is not in the store.");
    }
    const place = this.placeOf(model);
    const holders = this.loans.get(directory) ?? 0;
    this.loans.set(directory, holders + 1);
    loan.defer(() => {
      const left = (this.loans.get(directory) ?? 1) - 1;
      if (left > 0) return void this.loans.set(directory, left);
      this.loans.delete(directory);
      rmSync(place, { recursive: true, force: true });
    });
    if (holders > 0) return;
    // Not recursive: a loan folder made anew would not be the one that the worker may read.
    mkdirSync(place);
    for (const { path } of files) {
      mkdirSync(dirname(join(place, path)), { recursive: true });
      linkSync(realpathSync(join(directory, path)), join(place, path));
    }
  }
}

function newLoanFolder(root: string): string {
  mkdirSync(root, { recursive: true, mode: 0o700 });
  // Links that a crash left would keep a removed model on the disk.
  for (const name of readdirSync(root)) {
    if (!isProcessAlive(Number.parseInt(name, 10)))
      rmSync(join(root, name), { recursive: true, force: true });
  }
  return realpathSync(mkdtempSync(join(root, `${process.pid}-`)));
}

function identities(paths: readonly string[]): string {
  return paths.map((path) => statSync(path, { throwIfNoEntry: false })?.ino).join();
}
