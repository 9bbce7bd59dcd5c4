import { BerthError } from "../../../../spec/errors.ts";
import { notice, paint, plain } from "../../output.ts";
import { waitBar } from "../wait-bar.ts";
import { type ChatMessage, type ChatSession, requestOf } from "./session.ts";

interface Chunk {
  choices: {
    delta: { content?: string | null; reasoning_content?: string };
    finish_reason?: string | null;
  }[];
  timings?: { cache_n: number; prompt_n: number; predicted_n: number; predicted_per_second: number };
}

/** Prints an answer as it arrives: its text on stdout, and reasoning and figures on stderr. */
export async function printReply(
  session: ChatSession,
  question: ChatMessage,
  signal?: AbortSignal,
): Promise<ChatMessage> {
  const { client } = session;
  const { stdout, stderr } = process;
  let [text, reasoning] = ["", ""];
  let finishReason: string | undefined;
  let timings: Chunk["timings"];
  const endReasoning = (): void => {
    if (reasoning !== "" && text === "")
      stderr.write(paint("dim", `${reasoning.endsWith("\n") ? "" : "\n"}--\n`, stderr));
  };

  try {
    using bar = waitBar(client, session.model.name);
    const json = { ...requestOf(session, question), stream: true, stream_options: { include_usage: true } };
    for await (const chunk of client.events<Chunk>("POST", "/v1/chat/completions", { json, signal })) {
      const { delta, finish_reason } = chunk.choices[0] ?? {};
      if (delta?.reasoning_content || delta?.content) bar[Symbol.dispose]();
      if (delta?.reasoning_content) {
        stderr.write(
          paint("dim", (reasoning === "" ? "Thinking:\n" : "") + plain(delta.reasoning_content), stderr),
        );
        reasoning += delta.reasoning_content;
      }
      if (delta?.content) {
        endReasoning();
        stdout.write(plain(delta.content));
        text += delta.content;
      }
      finishReason = finish_reason ?? finishReason;
      timings = chunk.timings ?? timings;
    }
    if (finishReason === undefined)
      throw new BerthError("engine_failed", 'The answer broke off. "berth logs" may say why.');
  } catch (error) {
    if (!signal?.aborted) throw error;
  } finally {
    endReasoning();
    if (text !== "" && !text.endsWith("\n")) stdout.write("\n");
  }

  if (finishReason === "length")
    notice("The answer stopped at the token limit or at the end of the context.");
  if (session.showsFigures && timings) stderr.write(`${paint("dim", figures(timings), stderr)}\n`);
  return { role: "assistant", content: text, reasoning_content: reasoning || undefined };
}

function figures({
  cache_n,
  prompt_n,
  predicted_n,
  predicted_per_second,
}: NonNullable<Chunk["timings"]>): string {
  const speed = predicted_per_second > 0 ? `, ${predicted_per_second.toFixed(1)} tokens/s` : "";
  return `${cache_n + prompt_n} tokens in (${cache_n} cached), ${predicted_n} out${speed}`;
}
