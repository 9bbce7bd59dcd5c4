import type { CommandTable } from "../command.ts";

export const storeCommands: CommandTable = {
  ls: { summary: "List the models in the store", aliases: ["list"], load: () => import("./ls.ts") },
  inspect: { summary: "Print a model's details as JSON", load: () => import("./inspect.ts") },
  show: { summary: "Print a model's details", load: () => import("./show.ts") },
  tag: { summary: "Give a model another name", load: () => import("./tag.ts") },
  rm: { summary: "Remove models", load: () => import("./rm.ts") },
  package: { summary: "Package local files as a model", load: () => import("./package.ts") },
  validate: { summary: "Check a model or a file against its spec", load: () => import("./validate.ts") },
  import: { summary: "Adopt the models of Docker, Ollama or llmman", load: () => import("./import.ts") },
  save: { summary: "Write a model to a tar archive", load: () => import("./save.ts") },
  load: { summary: "Add the model in a tar archive", load: () => import("./load.ts") },
  df: { summary: "Show disk use", load: () => import("./df.ts") },
  prune: { summary: "Free the disk that no model needs", load: () => import("./prune.ts") },
  purge: { summary: "Remove every model", load: () => import("./purge.ts") },
};
