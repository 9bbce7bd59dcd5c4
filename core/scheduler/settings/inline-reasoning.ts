import type { Part } from "../../../sdk/index.ts";

/** For clients that look for `<think>` in the text. With `both`, the reasoning also comes as usual. */
export async function* withReasoningInText(
  parts: AsyncIterable<Part>,
  where: "text" | "both",
): AsyncGenerator<Part> {
  let isThinking = false;
  for await (const part of parts) {
    if (part.type === "reasoning") {
      if (where === "both") yield part;
      yield { type: "text", delta: isThinking ? part.delta : `<think>${part.delta}` };
      isThinking = true;
      continue;
    }
    if (isThinking && part.type !== "logprobs") {
      yield { type: "text", delta: "</think>" };
      isThinking = false;
    }
    yield part;
  }
}
