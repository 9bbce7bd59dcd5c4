import { createHash } from "node:crypto";
import { appendFileSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import type { GenerateRequest, Message } from "../../../../sdk/index.ts";
import { strftime } from "../jinja/globals.ts";

/** User turns that are remembered, at 53 bytes each. */
const MAX_ENTRIES = 10_000;
const LINE = /^([\da-f]{32}) (\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)$/gm;

/**
 * Remembers when each conversation began. A template that prints the date at the top would otherwise
 * change the whole prompt at midnight. A request goes on with a conversation if it holds an earlier
 * request's user messages and then an answer. So a prompt that opens with fixed examples is a new one.
 */
export class ConversationDates {
  readonly #file: string | undefined;
  /** Local times, by a hash of the user's messages, oldest first. */
  readonly #began: Map<string, string>;

  constructor(file: string | undefined) {
    this.#file = file;
    const lines = this.#onFile((path) => readFileSync(path, "utf8")) ?? "";
    this.#began = new Map([...lines.matchAll(LINE)].map(([, key = "", time = ""]) => [key, time]));
  }

  of(
    messages: readonly Message[],
    { cacheScope = "", cachePrompt }: Pick<GenerateRequest, "cacheScope" | "cachePrompt">,
  ): Date {
    if (cachePrompt === false) return new Date();
    const hash = createHash("sha256").update(JSON.stringify(cacheScope));
    const keyNow = (): string => hash.copy().digest("hex").slice(0, 32);
    let time = strftime("%Y-%m-%dT%H:%M:%S", new Date());
    for (const { role, content } of messages) {
      if (role === "user") hash.update(JSON.stringify(content));
      else if (role === "assistant") time = this.#began.get(keyNow()) ?? time;
    }
    this.#remember(keyNow(), time);
    return new Date(time);
  }

  #remember(key: string, time: string): void {
    if (this.#began.get(key)?.slice(0, 10) === time.slice(0, 10)) return;
    this.#began.delete(key);
    this.#began.set(key, time);
    const full = this.#began.size > MAX_ENTRIES;
    if (full) for (const old of [...this.#began.keys()].slice(0, MAX_ENTRIES / 2)) this.#began.delete(old);
    const lines = (full ? [...this.#began] : [[key, time]]).map((entry) => `${entry.join(" ")}\n`).join("");
    this.#onFile((path) => {
      mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      (full ? writeFileSync : appendFileSync)(path, lines, { mode: 0o600 });
    });
  }

  /** Errors are ignored: without the file, the worst case is that a conversation is evaluated again. */
  #onFile<Result>(use: (path: string) => Result): Result | undefined {
    try {
      return this.#file === undefined ? undefined : use(this.#file);
    } catch {
      return undefined;
    }
  }
}
