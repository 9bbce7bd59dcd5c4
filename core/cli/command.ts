import type { Backend } from "../../sdk/index.ts";
import type { Client } from "../client/client.ts";
import type { Config } from "../config/types.ts";

export interface FlagSpec {
  /** `list` is a string flag that may be repeated. */
  type: "boolean" | "string" | "integer" | "number" | "list";
  description: string;
  short?: string;
  /** Stands for the value in the help, such as `FILE`. */
  valueHint?: string;
  choices?: readonly string[];
}

export type FlagSpecs = Readonly<Record<string, FlagSpec>>;

type FlagValue<Spec extends FlagSpec> = Spec extends { choices: readonly (infer Choice)[] }
  ? Choice | undefined
  : {
      /** `--flag=false` gives false, and no flag gives undefined. */
      boolean: boolean | undefined;
      string: string | undefined;
      integer: number | undefined;
      number: number | undefined;
      list: string[];
    }[Spec["type"]];

export interface CommandContext<Flags extends FlagSpecs = FlagSpecs> {
  flags: { readonly [Name in keyof Flags]: FlagValue<Flags[Name]> };
  /** As many as `usage` allows. */
  args: string[];
  /** What followed `--`, for a command whose `usage` has `[-- …]`. */
  passthrough: string[];
  config: Config;
  builtins: readonly Backend[];
  /** The running daemon, or else the same routes in this process. For commands that need only the store. */
  connect(): Promise<Client>;
  /** The running daemon, started in the background if there is none. */
  startDaemon(): Promise<Client>;
  /** The running daemon, if there is one. */
  findDaemon(): Promise<Client | undefined>;
  /** A signal for the first Ctrl-C. Until a command asks for it, Ctrl-C just ends the process. */
  interrupt(): AbortSignal;
}

export interface Command<Flags extends FlagSpecs = FlagSpecs> {
  /** The arguments, which are counted against it: `MODEL`, `[MODEL]`, `MODEL...`, `[-- FLAGS...]`. */
  usage?: string;
  /** Shown under the summary in `--help`. */
  details?: string;
  examples?: readonly string[];
  flags?: Flags;
  /** It works on this home's own files, so it is refused while BERTH_HOST names another home's daemon. */
  homeOnly?: boolean;
  /** Fails by throwing a BerthError. Sets `process.exitCode` for a failure that it has already shown. */
  run(context: CommandContext<Flags>): Promise<void>;
}

/** Commands load on demand, which keeps start-up short. */
export type CommandEntry = { summary: string; aliases?: readonly string[]; hidden?: boolean } & (
  | { load(): Promise<{ default: Command }>; subcommands?: CommandTable }
  | { load?: undefined; subcommands: CommandTable }
);

export type CommandTable = Readonly<Record<string, CommandEntry>>;

export function defineCommand<const Flags extends FlagSpecs = Record<never, never>>(
  command: Command<Flags>,
): Command {
  return command as Command;
}
