import { anthropicRoutes } from "../../core/api/anthropic/routes.ts";
import { createApp } from "../../core/api/app.ts";
import { ollamaRoutes } from "../../core/api/ollama/routes.ts";
import { openaiRoutes } from "../../core/api/openai/routes.ts";
import { loadConfig } from "../../core/config/load.ts";
import { Log } from "../../core/log.ts";
import { RequestLog } from "../../core/observe/request-log.ts";
import { BerthError } from "../../spec/errors.ts";
import { apiClients } from "./api-clients.ts";

export const dialectRoutes = [...openaiRoutes, ...anthropicRoutes, ...ollamaRoutes];

const CONFIG = await loadConfig({ BERTH_HOME: "/nonexistent" });

export const PNG = "iVBORw0KGgo=";
export const WEATHER = {
  name: "weather",
  description: "The weather in a city",
  parameters: { type: "object", properties: { city: { type: "string" } } },
};
export const TOO_LONG = new BerthError("context_length_exceeded", "The prompt is too long.", {
  details: { promptTokens: 900, contextSize: 512 },
});

export const text = (text) => ({ type: "text", text });
export const think = (delta) => ({ type: "reasoning", delta });
export const call = (index, ...deltas) => [
  { type: "tool-call", index, id: `call_${index}`, name: WEATHER.name },
  ...deltas.map((delta) => ({ type: "tool-arguments", index, delta })),
];

/** A whole answer from its content. A string is text, an error is thrown, and a promise is waited for. */
export function say(...content) {
  const parts = content.map((part) => (typeof part === "string" ? { type: "text", delta: part } : part));
  const finish = {
    type: "finish",
    reason: parts.some(({ type }) => type === "tool-call") ? "tool-calls" : "stop",
    usage: { promptTokens: 10, cachedTokens: 4, completionTokens: 3 },
    timings: { promptMs: 20, completionMs: 30 },
    loadMs: 5,
    ...(parts.at(-1)?.type === "finish" && parts.pop()),
  };
  return [{ type: "start", promptTokens: 10, cachedTokens: 4 }, ...parts, finish];
}

function scriptedInference({ parts = say("Hello"), capabilities = [], profile, queued }, calls, running) {
  const methods = {
    async *generate(request) {
      running.add(request);
      try {
        for (const part of typeof parts === "function" ? parts(request) : parts) {
          if (part instanceof Error) throw part;
          await (part instanceof Promise ? part : yield part);
        }
      } finally {
        running.delete(request);
      }
    },
    async *image({ seed = 0 }) {
      yield { type: "progress", step: 1, totalSteps: 1 };
      yield { type: "image", png: PNG, seed };
    },
    embed: async ({ inputs }) => ({
      vectors: inputs.map(() => [0.5, 0.5, 0.5, 0.5]),
      promptTokens: 2,
      loadMs: 5,
    }),
    rerank: async ({ documents }) => ({ scores: documents.map(({ length }) => length), promptTokens: 2 }),
    decide: async ({ questions }) => ({
      answers: questions.map(({ options }) => ({
        probabilities: [[1], [0.25, 0.75], [0.1, 0.2, 0.7]][options.length - 1],
        labelMass: 0.9,
      })),
      promptTokens: 10,
      cachedTokens: 4,
    }),
    tokenize: async ({ text }) => [...Buffer.from(text)],
    detokenize: async ({ tokens }) => Buffer.from(tokens).toString(),
    countTokens: async () => 10,
    load: async () => undefined,
    unload: async () => undefined,
  };
  const recorded = Object.entries(methods).map(([method, run]) => [
    method,
    (target, request) => {
      calls.push({ method, target, request });
      return run(request);
    },
  ]);
  return { ...Object.fromEntries(recorded), queued, profile: profile ?? (async () => ({ capabilities })) };
}

/** The three APIs and their official clients, over an engine that follows a script. No socket is opened. */
export function scriptedApi(options = {}) {
  const calls = [];
  const running = new Set();
  const inference = scriptedInference(options, calls, running);
  const scripted = {
    inference,
    caller: { cacheScope: options.cacheScope ?? "" },
    services: options.services ?? { aliases: { resolve() {} }, store: { list: async () => [] } },
  };
  const app = createApp(
    dialectRoutes.map((route) => ({
      ...route,
      handle: (context) => route.handle({ ...context, ...scripted }),
    })),
    { config: CONFIG, log: new Log("error"), requests: new RequestLog(false), backends: { get() {} } },
  );
  const url = "http://127.0.0.1:1";
  const send = (target, init) => {
    const request = new Request(target, init);
    return app(request, { kind: "owner" }, request.signal);
  };
  return {
    ...apiClients(url, send),
    calls,
    /** The requests that the engine is still answering. */
    running,
    /** The last request that reached the engine. */
    request: () => calls.at(-1).request,
    post: (path, body, headers) => send(url + path, { method: "POST", body: JSON.stringify(body), headers }),
    postText: (path, body) => send(url + path, { method: "POST", body }),
  };
}
