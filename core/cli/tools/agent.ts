import type { Config } from "../../config/types.ts";

export interface AgentConnection {
  baseUrl: string;
  apiKey: string;
  model: string;
  contextSize: number;
  /** To send with every request, so that the model has that context whenever it is loaded. */
  headers: Readonly<Record<string, string>>;
}

/** All that points a program at Berth. Nothing goes into the user's own files. */
export interface AgentLaunch {
  /** An undefined value takes the variable away. */
  env: Record<string, string | undefined>;
  args: string[];
}

export interface Agent {
  title: string;
  npmPackage: string;
  /** The least context in which it reads a few files and goes on working. */
  neededContext: number;
  launch(connection: AgentConnection, userArgs: readonly string[], config: Config): Promise<AgentLaunch>;
}

/** Agents keep room for a whole answer, and by default for more than a local window holds. */
export function outputLimit(contextSize: number): number {
  return Math.min(32_000, Math.floor(contextSize / 4));
}

/** How long an agent should wait for a word. A large model on a CPU takes that to load and read a full window. */
export const PATIENCE_MS = 4 * 3_600_000;
