import type { Engine } from "../../engine.ts";
import type { GenerateRequest } from "../../request.ts";
import type { Part } from "../../result.ts";
import type { Server } from "../server/types.ts";
import { answerParts } from "./answer.ts";
import { completionBody } from "./body.ts";
import { decideFromLogprobs } from "./labels.ts";
import { inStrictTurns } from "./strict-turns.ts";
import type { OpenAiBody, OpenAiEngineOptions } from "./types.ts";
import { embed, rerank, tooLong } from "./vectors.ts";

export function openAiEngine(server: Server, options: OpenAiEngineOptions): Engine {
  const { capabilities, contextSize, countPrompt, tokenize, detokenize } = options;
  const engine: Engine = {
    contextSize,
    settings: tokenize && detokenize ? [...(options.settings ?? []), "truncation"] : options.settings,
    failed: server.failed,
    close: server.stop,
    ...(tokenize && { tokenize }),
    ...(detokenize && { detokenize }),
  };
  if (capabilities.includes("generate")) {
    engine.generate = (request, signal) => generate(server, options, request, signal);
    if (options.settings.includes("logprobs") && options.settings.includes("prefill"))
      engine.decide = decideFromLogprobs(engine.generate);
    if (countPrompt) {
      engine.countTokens = (request, signal) =>
        countPrompt(bodyOf(options, request), signal).catch((error: unknown) =>
          countPrompt(bodyOf(options, inStrictTurns(request, error)), signal),
        );
    }
  }
  if (capabilities.includes("embed"))
    engine.embed = (request, signal) => embed(server, options, request, signal);
  if (capabilities.includes("rerank")) {
    engine.rerank = (request, signal) => rerank(server, options, request, signal);
  }
  return engine;
}

function bodyOf(options: OpenAiEngineOptions, request: GenerateRequest): OpenAiBody {
  const body = completionBody(options.model, request);
  return options.adaptBody?.(body, request) ?? body;
}

async function* generate(
  server: Server,
  options: OpenAiEngineOptions,
  request: GenerateRequest,
  signal: AbortSignal,
): AsyncGenerator<Part> {
  let started = false;
  try {
    for await (const part of answer(server, options, request, signal)) {
      started = true;
      yield part;
    }
  } catch (error) {
    if (started) throw error;
    yield* answer(server, options, inStrictTurns(request, error), signal);
  }
}

async function* answer(
  server: Server,
  options: OpenAiEngineOptions,
  request: GenerateRequest,
  signal: AbortSignal,
): AsyncGenerator<Part> {
  let body = bodyOf(options, request);
  const promptTokens = await options.countPrompt?.(body, signal);
  if (promptTokens !== undefined) {
    const room = options.contextSize - promptTokens;
    if (room < 1) throw tooLong("prompt", promptTokens, options.contextSize);
    body = { ...body, max_tokens: Math.min(request.maxTokens ?? room, room) };
  }
  const path = request.input.type === "chat" ? "/v1/chat/completions" : "/v1/completions";
  yield* answerParts(server.name, server.events(path, body, signal), request, promptTokens);
}
