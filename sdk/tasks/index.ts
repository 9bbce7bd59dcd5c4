import { decideTask } from "./decide.ts";
import { countTokensTask, detokenizeTask, generateTask, tokenizeTask } from "./generate.ts";
import { imageTask } from "./image.ts";
import type { Task, TaskFor, TaskName } from "./task.ts";
import { transcribeTask } from "./transcribe.ts";
import { embedTask, rerankTask } from "./vectors.ts";

export type * from "./task.ts";

const TABLE: { readonly [Name in TaskName]: TaskFor<Name> } = {
  generate: generateTask,
  image: imageTask,
  transcribe: transcribeTask,
  rerank: rerankTask,
  embed: embedTask,
  decide: decideTask,
  tokenize: tokenizeTask,
  detokenize: detokenizeTask,
  countTokens: countTokensTask,
};

/**
 * Every kind of work that an engine may offer, by the name of its method. The worker protocol, the scheduler,
 * the request log and the conformance suite all read this. A model is known by the first task that it offers.
 */
export const TASKS = TABLE as Readonly<Record<TaskName, Task>>;

export const TASK_NAMES = Object.keys(TASKS) as TaskName[];
