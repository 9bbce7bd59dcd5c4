import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { digestOf, hexOf } from "../../spec/digest.ts";
import { writeFileAtomic } from "../runtime/files.ts";
import { VERSION } from "../version.ts";

const KEPT_IN_MEMORY = 2000;

export interface BackendQuestion<T> {
  /** Everything that the answer depends on, but for what `holds` checks. */
  key: unknown;
  ask(): Promise<T>;
  /** Whether an earlier answer is still right. */
  holds?(answer: T): boolean;
  /** Whether an answer may outlive this process. */
  lasts(answer: T): boolean;
}

/** What backends have said about models. Asking takes up to seconds for a large one, and every request needs it. */
export class Answers {
  private readonly known = new Map<string, Promise<unknown>>();

  constructor(private readonly directory: string) {}

  async to<T>(question: BackendQuestion<T>): Promise<T> {
    const key = JSON.stringify([VERSION, question.key]);
    const earlier = this.known.get(key) as Promise<T> | undefined;
    if (earlier) {
      const answer = await earlier;
      if (question.holds?.(answer) ?? true) return answer;
      if (this.known.get(key) !== earlier) return this.to(question);
    }
    if (this.known.size >= KEPT_IN_MEMORY) this.known.clear();
    const answer = this.readOrAsk(join(this.directory, `${hexOf(digestOf(key))}.json`), question);
    this.known.set(key, answer);
    answer.catch(() => this.known.delete(key));
    return answer;
  }

  private async readOrAsk<T>(path: string, { ask, holds, lasts }: BackendQuestion<T>): Promise<T> {
    const saved = await readFile(path, "utf8")
      .then((text): T | undefined => {
        const { answer, digest } = JSON.parse(text);
        return digest === digestOf(JSON.stringify(answer)) ? answer : undefined;
      })
      .catch(() => undefined);
    if (saved !== undefined && (holds?.(saved) ?? true)) return saved;
    const answer = await ask();
    if (lasts(answer)) {
      const text = JSON.stringify({ answer, digest: digestOf(JSON.stringify(answer)) });
      // A load does not wait for the disk, and a home that is read-only or full must still serve.
      writeFileAtomic(path, text).catch(() => undefined);
    }
    return answer;
  }
}
