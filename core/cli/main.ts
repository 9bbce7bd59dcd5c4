import type { Backend } from "../../sdk/index.ts";
import { BerthError, messageOf } from "../../spec/errors.ts";
import { didYouMean } from "../../spec/suggest.ts";
import { loadConfig } from "../config/load.ts";
import { VERSION } from "../version.ts";
import { parseArguments } from "./arguments.ts";
import type { CommandContext, CommandTable } from "./command.ts";
import { COMMAND_GROUPS, COMMANDS } from "./commands.ts";
import { Connections } from "./connections.ts";
import { commandHelp, programHelp } from "./help.ts";
import { print } from "./output.ts";
import { findCommand } from "./tree.ts";
import { guardUnfinished } from "./unfinished.ts";

const INTERRUPTED = 130;

/** Runs one command line, and sets the exit code. */
export async function runCli(
  program: string,
  argv: readonly string[],
  builtins: readonly Backend[],
  report: (failure: string) => void,
): Promise<void> {
  using _guard = guardUnfinished(argv[0], report);
  try {
    await dispatch(program, argv, builtins);
  } catch (error) {
    const cancelled = BerthError.from(error).code === "cancelled";
    if (!cancelled) report(messageOf(error));
    if (process.env.BERTH_LOG_LEVEL === "debug") console.error(error);
    process.exitCode = cancelled ? INTERRUPTED : 1;
  }
}

async function dispatch(
  program: string,
  argv: readonly string[],
  builtins: readonly Backend[],
): Promise<void> {
  const [first, ...rest] = argv[0] === "help" ? [...argv.slice(1), "--help"] : argv;
  if (first === "--version" || first === "-v") return print(`berth ${VERSION}`);
  if (first === undefined || isHelpFlag(first)) return print(programHelp(program, COMMAND_GROUPS));
  if (first.startsWith("-")) throw unknownWord(program, COMMANDS, first);

  const { name, entry, words } = await findCommand(program, [first, ...rest]);
  const verb = words.find((word) => !word.startsWith("-"));
  if (!entry.load && verb !== undefined) throw unknownWord(name, entry.subcommands, verb);
  const command = (await entry.load?.())?.default;
  const ownWords = words.includes("--") ? words.slice(0, words.indexOf("--")) : words;
  if (command === undefined || ownWords.some(isHelpFlag)) return print(commandHelp(name, entry, command));

  const parsed = parseArguments(name, command, words);
  const config = await loadConfig(process.env);
  await using connections = new Connections(config, builtins);
  if (command.homeOnly) await connections.refuseOtherDaemon(name);
  await command.run({
    ...parsed,
    flags: parsed.flags as CommandContext["flags"],
    config,
    builtins,
    connect: () => connections.connect(),
    startDaemon: () => connections.startDaemon(),
    findDaemon: () => connections.findDaemon(),
    interrupt: interruptSignal,
  });
}

function isHelpFlag(word: string): boolean {
  return word === "--help" || word === "-h";
}

function unknownWord(parent: string, table: CommandTable, word: string): BerthError {
  const known = Object.entries(table).flatMap(([name, entry]) => [name, ...(entry.aliases ?? [])]);
  const problem = `Unknown ${word.startsWith("-") ? "flag" : "command"} "${word}".${didYouMean(word, known)}`;
  return new BerthError("invalid_request", `${problem} See "${parent} --help".`);
}

let interruption: AbortController | undefined;

function interruptSignal(): AbortSignal {
  if (interruption === undefined) {
    const controller = new AbortController();
    const onSignal = (): void => {
      if (controller.signal.aborted) process.exit(INTERRUPTED);
      controller.abort(new BerthError("cancelled", "Interrupted."));
    };
    process.on("SIGINT", onSignal).on("SIGTERM", onSignal);
    interruption = controller;
  }
  return interruption.signal;
}
