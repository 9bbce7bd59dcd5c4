import { BerthError } from "../../../spec/errors.ts";
import { canonicalName, HUGGING_FACE, parseReference, remoteName } from "../../../spec/reference.ts";
import { isErrorCode } from "../../api/http/status.ts";
import type { ProgressLine, TransferMode } from "../../api/runner/progress-lines.ts";
import { type Client, modelPath } from "../../client/client.ts";
import { notice } from "../output.ts";
import { type ProgressOutput, progressView } from "./progress.ts";

export interface FollowOptions {
  /** Where progress goes: bars on a terminal, and else plain lines. Stderr by default. */
  output?: ProgressOutput;
  signal?: AbortSignal;
  /** Bytes a second. */
  limitRate?: number;
  /** Stops before the download if no backend can run the model. */
  runnableOnly?: boolean;
}

/** Pulls through the API and shows progress. Returns the server's closing words, which it does not print. */
export function pullModel(client: Client, name: string, options: FollowOptions = {}): Promise<string> {
  const reference = parseReference(name);
  const { HF_TOKEN, HF_ENDPOINT } =
    reference.registry === HUGGING_FACE ? process.env : ({} as NodeJS.ProcessEnv);
  const json = {
    from: remoteName(reference),
    "bearer-token": HF_TOKEN || undefined,
    "hf-endpoint": HF_ENDPOINT || undefined,
    "limit-rate": options.limitRate,
    "runnable-only": options.runnableOnly,
    "explain-fit": typeof options.output !== "function",
  };
  return follow("pull", client.lines("POST", "/models/create", { json, signal: options.signal }), options);
}

/** Like `pullModel`, the other way. */
export function pushModel(client: Client, name: string, options: FollowOptions = {}): Promise<string> {
  const call = { json: { "limit-rate": options.limitRate }, signal: options.signal };
  return follow("push", client.lines("POST", `${modelPath(canonicalName(name))}/push`, call), options);
}

async function follow(
  mode: TransferMode,
  lines: AsyncIterable<string>,
  options: FollowOptions,
): Promise<string> {
  try {
    using view = progressView(mode, options.output ?? process.stderr);
    for await (const text of lines) {
      const line = JSON.parse(text) as ProgressLine;
      if (line.type === "success") return line.message;
      if (line.type === "error") throw failureOf(line);
      if (line.type === "warning") view.warn(line.message);
      else if (line.layer.id) view.update({ ...line.layer, id: line.layer.id });
    }
  } catch (error) {
    if (BerthError.is(error) && !options.signal?.aborted) throw error;
  }
  const next =
    mode === "pull" ? "Pull again to go on from here." : "Push again to send the layers that are left.";
  if (options.signal?.aborted) {
    notice(`Interrupted. ${next}`);
    throw new BerthError("cancelled", "Interrupted.");
  }
  throw new BerthError(
    "transfer_failed",
    `The daemon stopped answering before the ${mode} was done. ${next}`,
  );
}

function failureOf({ code = "", message }: ProgressLine): BerthError {
  return new BerthError(isErrorCode(code) ? code : "transfer_failed", message.replace(/^Error: /, ""));
}
