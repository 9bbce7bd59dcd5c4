import { BERT, ROBERTA } from "./bert.ts";
import type { Family } from "./family.ts";
import { GEMMA_3 } from "./gemma.ts";
import { LLAMA } from "./llama.ts";
import { QWEN_2, QWEN_3, QWEN_3_5, QWEN_3_5_MOE, QWEN_3_MOE } from "./qwen.ts";

export const FAMILIES: readonly Family[] = [
  LLAMA,
  QWEN_2,
  QWEN_3,
  QWEN_3_MOE,
  QWEN_3_5,
  QWEN_3_5_MOE,
  GEMMA_3,
  BERT,
  ROBERTA,
];
