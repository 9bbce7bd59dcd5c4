import type { OptionSpecs } from "../../sdk/index.ts";
import { flag, PYTHON_OPTION } from "../shared/options.ts";

export const PASSED = {
  prefillStepSize: flag("integer", "--prefill-step-size", "Prompt tokens in one step", {
    min: 1,
    max: 65_536,
  }),
  kvBits: flag("integer", "--kv-bits", "Quantize the attention cache; requests then run one at a time", {
    min: 2,
    max: 8,
  }),
} as const satisfies OptionSpecs;

export const OPTIONS = { ...PASSED, python: PYTHON_OPTION } as const satisfies OptionSpecs;

export type MlxSpecs = typeof OPTIONS;
