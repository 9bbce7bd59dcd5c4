import { createParser, type EventSourceMessage } from "eventsource-parser";
import { BerthError } from "../../../../spec/errors.ts";
import { CONNECTION_LOST } from "./connection.ts";

// By hand, since Safari cannot iterate over a stream.
async function* textOf({ body }: Response): AsyncGenerator<string> {
  if (body === null) return;
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  for (;;) {
    const { done, value } = await reader.read().catch(() => Promise.reject(CONNECTION_LOST));
    if (done) return;
    yield value;
  }
}

/** The whole lines of each piece that arrives. */
export async function* linesOf(response: Response): AsyncGenerator<string[]> {
  let unfinished = "";
  for await (const text of textOf(response)) {
    const lines = (unfinished + text).split("\n");
    unfinished = lines.pop() ?? "";
    yield lines;
  }
}

export async function* eventsOf(response: Response): AsyncGenerator<EventSourceMessage> {
  const events: EventSourceMessage[] = [];
  const parser = createParser({ onEvent: (event) => events.push(event) });
  for await (const text of textOf(response)) {
    parser.feed(text);
    yield* events.splice(0);
  }
}

/** The chunks of a stream from the OpenAI API. An error in mid-stream is thrown. */
export async function* openaiChunks<Chunk>(response: Response): AsyncGenerator<Chunk> {
  for await (const { data } of eventsOf(response)) {
    if (data === "[DONE]") continue;
    const chunk: { error?: { message: string } } = JSON.parse(data);
    if (chunk.error) throw new BerthError("engine_failed", chunk.error.message);
    yield chunk as Chunk;
  }
}
