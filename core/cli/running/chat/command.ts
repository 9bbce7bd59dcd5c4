import { BerthError } from "../../../../spec/errors.ts";
import { didYouMean } from "../../../../spec/suggest.ts";
import { print } from "../../output.ts";
import type { ChatSession } from "./session.ts";

export interface Chat {
  session: ChatSession;
  signal: AbortSignal;
}

export interface ChatCommand {
  /** What follows the name. */
  usage?: string;
  /** A command with none is another name for one that has, and is left out of the help. */
  summary?: string;
  run(rest: string, chat: Chat): unknown;
}

export type ChatCommands = Readonly<Record<string, ChatCommand>>;

/** The first word of a text, and the rest. */
export function splitWord(text: string): [word: string, rest: string] {
  const [word = "", rest = ""] = text.trim().split(/\s+(.*)/s);
  return [word, rest];
}

export function printColumns(rows: readonly (readonly [string, string])[]): void {
  const width = Math.max(...rows.map(([left]) => left.length));
  for (const [left, right] of rows) print(`${left.padEnd(width)}  ${right}`.trimEnd());
}

export function helpRows(prefix: string, commands: ChatCommands): [string, string][] {
  return Object.entries(commands).flatMap(([name, { usage = "", summary }]) =>
    summary ? [[`${prefix}${name} ${usage}`.trim(), summary]] : [],
  );
}

/** Runs the command that `text` starts with, or lists the commands if it is empty. */
export function dispatch(prefix: string, commands: ChatCommands, text: string, chat: Chat): unknown {
  const [name, rest] = splitWord(text);
  if (name === "") return printColumns(helpRows(prefix, commands));
  const command = Object.hasOwn(commands, name) ? commands[name] : undefined;
  if (command) return command.run(rest, chat);
  const hint = didYouMean(name, Object.keys(commands)).replace('"', `"${prefix}`);
  throw new BerthError("invalid_request", `Unknown command ${prefix}${name}.${hint} /? lists the commands.`);
}
