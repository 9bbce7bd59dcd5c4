import { appendFileSync, mkdirSync, renameSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { type ConsolaInstance, createConsola, LogLevels } from "consola/core";
import { plain } from "../spec/text.ts";
import type { Config } from "./config/types.ts";

/** With the one older file that is kept, the log never takes more than twice this. */
const ROTATE_AT_BYTES = 8 * 1024 * 1024;
const MAX_LINE_LENGTH = 8000;

export type Logger = Pick<ConsolaInstance, "debug" | "info" | "warn" | "error" | "withTag">;

/** Lines read `[UTC time] LEVEL tag: text`. Only an engine's own output has a tag. */
export class Log {
  readonly logger: Logger & Pick<ConsolaInstance, "level">;
  private readonly listeners = new Set<(line: string) => void>();

  constructor(level: Config["logLevel"]) {
    this.logger = createConsola({
      level: LogLevels[level],
      throttle: 0,
      reporters: [
        {
          log: ({ date, type, tag, args }) => {
            const prefix = `[${date.toISOString()}] ${type.toUpperCase()} ${tag ? `[${tag}] ` : ""}`;
            for (const text of plain(args.join(" ")).split("\n")) {
              const line = `${prefix}${text.length > MAX_LINE_LENGTH ? `${text.slice(0, MAX_LINE_LENGTH)}…` : text}\n`;
              for (const listener of this.listeners) listener(line);
            }
          },
        },
      ],
    });
  }

  setLevel(level: Config["logLevel"]): void {
    this.logger.level = LogLevels[level];
  }

  /** Returns the function that unsubscribes. */
  subscribe(listener: (line: string) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }
}

/** The last `tail` lines of some log text, or all of them for 0. */
export function selectLines(text: string, { tail = 0, hideEngines = false }): string {
  const lines = text.split(/(?<=\n)/).filter((line) => !(hideEngines && /^\S+ [A-Z]+ \[/.test(line)));
  return (tail > 0 ? lines.slice(-tail) : lines).join("");
}

export function fileWriter(path: string): (line: string) => void {
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  let size = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
  return (line) => {
    try {
      if (size > ROTATE_AT_BYTES) {
        size = 0;
        renameSync(path, `${path}.1`);
      }
      appendFileSync(path, line, { mode: 0o600 });
      size += line.length;
    } catch {
      // A full disk must not fail the request that was being logged.
    }
  };
}
