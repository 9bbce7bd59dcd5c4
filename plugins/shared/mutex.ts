/** Runs native work one piece at a time, in order: a context is not thread-safe, and all share the cores. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve();

  hold<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.#last.then(work);
    this.#last = result.catch(() => {});
    return result;
  }
}
