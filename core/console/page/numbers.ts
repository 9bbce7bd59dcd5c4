import { BerthError } from "../../../spec/errors.ts";

export interface NumberRule {
  label: string;
  min: number;
  hasFractions?: boolean;
}

/** The number that was typed into a box, or undefined for an empty one. A comma serves as a decimal point. */
export function readNumber({ label, min, hasFractions }: NumberRule, typed: string): number | undefined {
  const text = typed.trim();
  if (text === "") return undefined;
  // In a whole number, "1,000" and "1.000" are refused: either could mean one or a thousand.
  const isWellFormed = (hasFractions ? /^(\d+[.,]?\d*|[.,]\d+)$/ : /^\d{1,15}$/).test(text);
  const value = Number(text.replace(",", "."));
  if (isWellFormed && value >= min) return value;
  const kind = hasFractions ? "a number" : "a whole number in plain digits";
  throw new BerthError("invalid_request", `${label} must be ${kind}, ${min} or more. It is “${text}”.`);
}
