import type { OptionSpecs } from "../../sdk/index.ts";
import { flag, PYTHON_OPTION } from "../shared/options.ts";

export const PASSED = {
  dtype: flag("string", "--dtype", "The number type; left out, 16 bits on a GPU and 32 on a CPU", {
    choices: ["float16", "bfloat16", "float32"],
  }),
  cpuOffload: flag("boolean", "--cpu-offload", "Keep only the part that is running on the GPU"),
} as const satisfies OptionSpecs;

export const OPTIONS = { ...PASSED, python: PYTHON_OPTION } as const satisfies OptionSpecs;

export type DiffusersSpecs = typeof OPTIONS;
