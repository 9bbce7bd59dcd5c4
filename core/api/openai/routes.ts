import { enginePaths, lazyRoutes, preloadable } from "../common/routes.ts";
import type { Handler, Route } from "../http/route.ts";
import { openaiDialect } from "./dialect.ts";

const route = lazyRoutes(openaiDialect);
const post = (paths: readonly string[], summary: string, load: () => Promise<Handler>): Route =>
  preloadable(route("POST", paths, summary, load));

const v1 = (path: string): string[] => enginePaths(`/v1${path}`);
/** Clients of llama-server leave the version out. A bare `/models` is Docker Model Runner's own list. */
const v1OrBare = (path: string): string[] => [...v1(path), ...enginePaths(path)];
const MULTIPART = { upload: "multipart/form-data" };
const responses = () => import("./responses/handlers.ts");

export const openaiRoutes: Route[] = [
  post(
    v1OrBare("/chat/completions"),
    "Answer a chat",
    async () => (await import("./chat.ts")).chatCompletions,
  ),
  post(
    v1OrBare("/completions"),
    "Continue a text",
    async () => (await import("./completions.ts")).completions,
  ),
  post(v1OrBare("/embeddings"), "Embed texts", async () => (await import("./embeddings.ts")).embeddings),
  post(
    v1OrBare("/images/generations"),
    "Draw images",
    async () => (await import("./images.ts")).generateImages,
  ),
  route(
    "POST",
    v1OrBare("/audio/transcriptions"),
    "Write down speech",
    async () => (await import("./audio.ts")).transcriptions,
    MULTIPART,
  ),
  route(
    "POST",
    v1OrBare("/audio/translations"),
    "Write down speech in English",
    async () => (await import("./audio.ts")).translations,
    MULTIPART,
  ),
  post(
    [...v1OrBare("/rerank"), ...enginePaths("/v2/rerank")],
    "Rank documents against a query",
    async () => (await import("./rerank.ts")).rerank,
  ),
  post(
    v1OrBare("/systemone"),
    "Answer typed questions about a state",
    async () => (await import("./decisions.ts")).systemOne,
  ),
  post(v1OrBare("/score"), "Score pairs of texts", async () => (await import("./rerank.ts")).score),
  post(v1OrBare("/tokenize"), "Turn text into tokens", async () => (await import("./tokens.ts")).tokenize),
  post(
    v1OrBare("/detokenize"),
    "Turn tokens into text",
    async () => (await import("./tokens.ts")).detokenize,
  ),
  post(
    enginePaths("/embed"),
    "Embed texts, as Text Embeddings Inference does",
    async () => (await import("./embeddings.ts")).embedPlainly,
  ),
  post(
    enginePaths("/completion"),
    "Continue a text, as llama-server does",
    async () => (await import("./llama-server/completion.ts")).completion,
  ),
  route(
    "GET",
    enginePaths("/props"),
    "Describe a model, as llama-server does",
    async () => (await import("./llama-server/props.ts")).props,
    { query: { model: "The model, if there are several" } },
  ),
  post(
    enginePaths("/infill"),
    "Fill in the middle of a file",
    async () => (await import("./llama-server/infill.ts")).infill,
  ),
  route("GET", v1("/models"), "List the models", async () => (await import("./models.ts")).listModels),
  route("GET", v1("/models/*name"), "Describe a model", async () => (await import("./models.ts")).getModel),
  route(
    "GET",
    v1OrBare("/responses"),
    "Create responses over a WebSocket",
    async () => (await import("./responses/socket.ts")).openResponseSocket,
  ),
  post(
    v1OrBare("/responses/compact"),
    "Shorten a conversation to a summary",
    async () => (await import("./responses/compact.ts")).compactResponse,
  ),
  post(v1OrBare("/responses"), "Create a response", async () => (await responses()).createResponse),
  post(
    v1OrBare("/responses/input_tokens"),
    "Count a response's input tokens",
    async () => (await responses()).countInputTokens,
  ),
  route(
    "GET",
    v1OrBare("/responses/:id"),
    "Get a stored response",
    async () => (await responses()).getResponse,
  ),
  route(
    "DELETE",
    v1OrBare("/responses/:id"),
    "Delete a stored response",
    async () => (await responses()).deleteResponse,
  ),
  route(
    "GET",
    v1OrBare("/responses/:id/input_items"),
    "List a response's input items",
    async () => (await responses()).listInputItems,
    {
      query: {
        order: "asc or desc",
        limit: "Most items in the page",
        after: "ID of the item before the page",
      },
    },
  ),
];
