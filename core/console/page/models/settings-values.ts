import { BerthError } from "../../../../spec/errors.ts";
import type { ConfigureBody } from "../../../api/runner/configure-body.ts";
import { shellWord } from "../format.ts";
import { type NumberRule, readNumber } from "../numbers.ts";

export type StoredSettings = Omit<ConfigureBody, "model">;

/** What the form holds. Empty text stands for the default. */
export interface SettingsValues {
  contextSize: string;
  slots: string;
  keepAlive: string;
  preset: NonNullable<StoredSettings["preset"]>;
  backend: string;
  draftModel: string;
  think: boolean;
  flags: string;
  options: string;
}

export const SETTINGS_NUMBERS = {
  contextSize: { label: "Context size", min: 1 },
  slots: { label: "Requests at once", min: 1 },
} satisfies Record<string, NumberRule>;

export function valuesOf(stored: StoredSettings): SettingsValues {
  return {
    contextSize: String(stored["context-size"] ?? ""),
    slots: String(stored.slots ?? ""),
    keepAlive: String(stored.keep_alive ?? ""),
    preset: stored.preset ?? "",
    backend: stored.backend ?? "",
    draftModel: stored.speculative?.draft_model ?? "",
    think: stored.llamacpp?.["reasoning-budget"] !== 0,
    flags: (stored["runtime-flags"] ?? []).map(shellWord).join(" "),
    options: Object.entries(stored.options ?? {})
      .map((entry) => entry.join("="))
      .join("\n"),
  };
}

/** The body of a merging request. It names only what was edited, so settings that the form lacks stay. */
export function changesOf(stored: StoredSettings, edits: Partial<SettingsValues>): StoredSettings {
  const { contextSize, slots, keepAlive, preset, backend, draftModel, think, flags, options } = edits;
  const cleared = Object.fromEntries(Object.keys(stored.options ?? {}).map((name) => [name, ""]));
  return {
    ...{ preset, backend, keep_alive: keepAlive?.trim() },
    ...(contextSize !== undefined && {
      "context-size": readNumber(SETTINGS_NUMBERS.contextSize, contextSize) ?? 0,
    }),
    ...(slots !== undefined && { slots: readNumber(SETTINGS_NUMBERS.slots, slots) ?? 0 }),
    ...(draftModel !== undefined && { speculative: { draft_model: draftModel } }),
    ...(think !== undefined && { llamacpp: { "reasoning-budget": think ? -1 : 0 } }),
    ...(flags !== undefined && { "runtime-flags": [], "raw-runtime-flags": flags }),
    ...(options !== undefined && { options: { ...cleared, ...parseOptions(options) } }),
  };
}

function parseOptions(text: string): Record<string, string> {
  const lines = text.split("\n").filter((line) => line.trim() !== "");
  return Object.fromEntries(
    lines.map((line) => {
      const [, name, value = ""] = /^\s*([^=\s]+)\s*=(.*)$/.exec(line) ?? [];
      if (name === undefined)
        throw new BerthError("invalid_request", `Write the option "${line}" as name=value.`);
      return [name, value.trim()];
    }),
  );
}
