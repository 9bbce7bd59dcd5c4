import type { OptionSpec, OptionValue, OptionValues } from "../../sdk/index.ts";
import { BerthError } from "../../spec/errors.ts";
import { TUNING_FLAGS } from "./tuning-flags.ts";
import type { BackendDeclaration } from "./types.ts";

export interface RuntimeFlag {
  flag: string;
  value?: string;
}

/** What a model's settings ask of its backend. They may come from any API caller, so they are not trusted. */
export interface OptionWishes {
  flags: readonly RuntimeFlag[];
  options: Readonly<Record<string, OptionValue>>;
}

const TRUTH: Readonly<Record<string, boolean>> = {
  true: true,
  on: true,
  1: true,
  false: false,
  off: false,
  0: false,
};

function optionForFlag(backend: BackendDeclaration, flag: string): [string, OptionSpec] | undefined {
  return Object.entries(backend.options).find(([, spec]) => !spec.trusted && spec.flags?.includes(flag));
}

/** The flags and options among `wishes` that a backend does not let a model's settings give. */
export function unmetWishes(backend: BackendDeclaration, wishes: OptionWishes): string[] {
  const isOpen = (name: string): boolean =>
    Object.hasOwn(backend.options, name) && !backend.options[name]?.trusted;
  return [
    ...wishes.flags
      .map(({ flag }) => flag)
      .filter((flag) => !TUNING_FLAGS.has(flag) && !optionForFlag(backend, flag)),
    ...Object.keys(wishes.options).filter((name) => !isOpen(name)),
  ];
}

/** The flags that only tune, and that this backend would run without. */
export function skippedFlags(backend: BackendDeclaration, { flags }: OptionWishes): string[] {
  return flags
    .map(({ flag }) => flag)
    .filter((flag) => TUNING_FLAGS.has(flag) && !optionForFlag(backend, flag));
}

/** A model's wishes, which must all be met, over the config file's options over the defaults. */
export function resolveOptions(
  backend: BackendDeclaration,
  configured: Readonly<Record<string, OptionValue>> = {},
  wishes: OptionWishes = { flags: [], options: {} },
): OptionValues {
  const values: Record<string, OptionValue | undefined> = {};
  const given = new Map(Object.entries({ ...configured, ...wishes.options }));
  for (const [name, spec] of Object.entries(backend.options)) {
    const subject = `Option "${name}" of backend "${backend.name}"`;
    values[name] = given.has(name) ? checkedValue(subject, spec, given.get(name)) : spec.default;
  }
  for (const { flag, value } of wishes.flags) {
    const [name, spec] = optionForFlag(backend, flag) ?? [];
    if (name === undefined || spec === undefined) continue;
    const bare =
      spec.type === "boolean" ? !flag.startsWith("--no-") : spec.choices?.find((choice) => choice === "on");
    values[name] = checkedValue(`Runtime flag "${flag}"`, spec, value ?? bare);
  }
  return values;
}

/** Converts text to the option's type, and checks its bounds. */
export function checkedValue(
  subject: string,
  spec: Omit<OptionSpec, "description">,
  given: OptionValue | undefined,
): OptionValue {
  const refuse = (expected: string): never => {
    const got = given === undefined ? "" : `, not "${given}"`;
    throw new BerthError("invalid_request", `${subject} takes ${expected}${got}.`);
  };
  if (given === undefined || given === "") return refuse("a value");
  const text = String(given);
  if (spec.type === "boolean")
    return Object.hasOwn(TRUTH, text) ? TRUTH[text] === true : refuse("true or false");
  if (spec.type === "string") {
    if (spec.choices && !spec.choices.includes(text)) refuse(`one of ${spec.choices.join(", ")}`);
    if (spec.pattern && !new RegExp(`^(?:${spec.pattern})$`).test(text))
      refuse(`text that matches ${spec.pattern}`);
    return text;
  }
  const number = Number(text);
  const isValid = spec.type === "integer" ? Number.isInteger(number) : Number.isFinite(number);
  if (isValid && number >= (spec.min ?? number) && number <= (spec.max ?? number)) return number;
  const bounds = `${spec.min === undefined ? "" : ` from ${spec.min}`}${spec.max === undefined ? "" : ` up to ${spec.max}`}`;
  return refuse(`${spec.type === "integer" ? "a whole number" : "a number"}${bounds}`);
}
