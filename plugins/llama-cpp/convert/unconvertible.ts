/** Why a sound checkpoint cannot become a GGUF file that gives the same answers. The message is a clause. */
export class Unconvertible extends Error {}

/** Refuses a setting of the checkpoint that llama.cpp would ignore. */
export function requireSetting(isMet: boolean, setting: string, value: unknown): void {
  if (!isMet) throw new Unconvertible(`llama.cpp cannot follow its ${setting} of ${JSON.stringify(value)}`);
}
