import type { CommandContext } from "../command.ts";

/** Unloads what a running daemon still serves with a plugin's old code. */
export async function retireModels(
  { findDaemon }: Pick<CommandContext, "findDaemon">,
  backend: string,
): Promise<void> {
  const daemon = await findDaemon().catch(() => undefined);
  await daemon?.send("POST", "/engines/unload", { json: { all: true, backend } });
}
