import type { CommandTable } from "../command.ts";

export const transferCommands: CommandTable = {
  pull: {
    summary: "Download a model from a registry, Hugging Face or Ollama",
    load: () => import("./pull.ts"),
  },
  push: { summary: "Upload a model to a registry", load: () => import("./push.ts") },
  copy: { summary: "Copy a model to a registry, without storing it", load: () => import("./copy.ts") },
  sign: { summary: "Sign a model with a private key", load: () => import("./sign.ts") },
  verify: { summary: "Check that a key has signed a model", load: () => import("./verify.ts") },
  keygen: { summary: "Make a pair of keys for signing models", load: () => import("./keygen.ts") },
  search: { summary: "Find models on Docker Hub and Hugging Face", load: () => import("./search.ts") },
  login: { summary: "Save a login for a registry or Hugging Face", load: () => import("./login.ts") },
  logout: { summary: "Forget a saved login", load: () => import("./logout.ts") },
};
