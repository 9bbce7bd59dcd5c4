import { createParser } from "eventsource-parser";
import * as v from "valibot";
import { BerthError } from "../../../../spec/errors.ts";
import { parseAs } from "../../../../spec/parse.ts";
import type { OpenSocket, SocketListener } from "../../../runtime/web-socket.ts";
import { maybe } from "../../common/fields.ts";
import { MAX_JSON_BYTES, parseJsonBody } from "../../http/body.ts";
import type { RouteContext } from "../../http/route.ts";
import { statusOf } from "../../http/status.ts";
import { acceptSocket, type Dispatch } from "../../http/upgrade.ts";
import { encodeError } from "../dialect.ts";
import { type SocketMemory, socketTurns } from "./storage.ts";

/** The protocol's own limit. */
const LIFETIME_MS = 3_600_000;
const MAX_WAITING_MESSAGES = 32;
const HANDSHAKE_HEADERS = /^(connection|upgrade|content-length|sec-websocket-.*)$/;

const Message = v.looseObject({
  type: v.picklist(["response.create", "response.steer"]),
  stream_id: maybe(v.pipe(v.string(), v.maxLength(256))),
  previous_response_id: maybe(v.string()),
});
type Message = v.InferOutput<typeof Message>;

export function openResponseSocket({ request }: RouteContext): Response {
  // A request cannot be read once it has been upgraded.
  const { url } = request;
  const headers = [...request.headers].filter(([name]) => !HANDSHAKE_HEADERS.test(name));
  return acceptSocket(request, (socket, dispatch) => new ResponseSocket(socket, dispatch, { url, headers }));
}

/**
 * Responses over one WebSocket, one at a time. Each is sent on as a POST with the handshake's headers, so its
 * key is checked, limited and logged like any other request's.
 */
class ResponseSocket implements SocketListener {
  private readonly left = new AbortController();
  private readonly memory: SocketMemory = {};
  private readonly expiry = setTimeout(() => this.enqueue(async () => this.expire()), LIFETIME_MS);
  private queue = Promise.resolve();
  private readonly waiting = { messages: 0, characters: 0 };

  constructor(
    private readonly socket: OpenSocket,
    private readonly dispatch: Dispatch,
    private readonly handshake: { url: string; headers: [string, string][] },
  ) {}

  message(text: string): void {
    const { waiting } = this;
    try {
      const message = parseAs(Message, parseJsonBody(text), "message");
      if (message.type === "response.steer") {
        this.refuseSteering(message);
        return;
      }
      if (waiting.messages >= MAX_WAITING_MESSAGES || waiting.characters > MAX_JSON_BYTES)
        throw new BerthError(
          "rate_limited",
          "Too much is waiting on this WebSocket. Let a response end first.",
        );
      const { stream_id, previous_response_id } = message;
      waiting.messages++;
      waiting.characters += text.length;
      this.enqueue(async () => {
        waiting.messages--;
        waiting.characters -= text.length;
        const succeeded = await this.respond(text, stream_id);
        // The protocol has a failed turn take the response that it continued with it.
        if (!succeeded && this.memory.latest?.response.id === previous_response_id)
          this.memory.latest = undefined;
      });
    } catch (error) {
      this.fail(error);
    }
  }

  closed(): void {
    clearTimeout(this.expiry);
    this.left.abort();
  }

  private enqueue(work: () => Promise<void>): void {
    this.queue = this.queue
      .then(() => (this.left.signal.aborted ? undefined : work()))
      .catch((error: unknown) => this.fail(error));
  }

  private async respond(body: string, stream_id: string | undefined): Promise<boolean> {
    const request = new Request(this.handshake.url, {
      method: "POST",
      headers: this.handshake.headers,
      body,
    });
    socketTurns.set(request, this.memory);
    // A signal of its own, or every turn's listeners would stay on the connection's.
    const turn = new AbortController();
    const stop = (): void => turn.abort();
    this.left.signal.addEventListener("abort", stop);
    try {
      const response = await this.dispatch(request, turn.signal);
      if (response.ok) return await this.relay(response, stream_id);
      const { error } = (await response.json()) as { error: object };
      const retryAfter = response.headers.get("retry-after");
      const headers = retryAfter === null ? undefined : { "retry-after": retryAfter };
      this.send({ type: "error", status: response.status, error, headers, stream_id });
      if (response.status === 401) this.socket.close();
      return false;
    } finally {
      this.left.signal.removeEventListener("abort", stop);
    }
  }

  private async relay({ body }: Response, stream_id: string | undefined): Promise<boolean> {
    let succeeded = true;
    const parser = createParser({
      onEvent: ({ event, data }) => {
        // Either would end the turn for a client, which would then take the other for the next turn's.
        if (event === "error") return;
        succeeded &&= event !== "response.failed";
        if (stream_id === undefined) this.socket.send(data);
        else this.send({ ...JSON.parse(data), stream_id });
      },
    });
    for await (const text of body?.pipeThrough(new TextDecoderStream()) ?? []) parser.feed(text);
    return succeeded;
  }

  private refuseSteering({ previous_response_id, input }: Message): void {
    const message = "Berth cannot steer a response. Send this input in a response.create once it has ended.";
    const error = { type: "invalid_request_error", code: "steering_not_supported", message };
    this.send({
      type: "response.steer.failed",
      sequence_number: 0,
      steer: { previous_response_id, input },
      error,
    });
  }

  private expire(): void {
    const message = "A WebSocket lasts 60 minutes. Open another.";
    const error = { type: "invalid_request_error", code: "websocket_connection_limit_reached", message };
    this.send({ type: "error", status: 400, error });
    this.socket.close();
  }

  private fail(thrown: unknown): void {
    const error = BerthError.from(thrown);
    this.send({ type: "error", status: statusOf(error), error: encodeError(error) });
  }

  private send(event: object): void {
    this.socket.send(JSON.stringify(event));
  }
}
