import * as v from "valibot";
import { BerthError } from "../../../spec/errors.ts";
import { type Route, type RouteContext, withBody } from "../http/route.ts";
import { jsonLine, streamResponse } from "../http/stream.ts";
import { runnerRoute as route } from "./dialect.ts";
import { progressLine, statusLine, type TransferMode } from "./progress-lines.ts";

const TransferBody = v.object({
  // The message is our own, since the usual one would quote the token.
  "bearer-token": v.nullish(
    v.pipe(v.string("must be text"), v.trim(), v.regex(/^[!-~]*$/, "must be printable ASCII")),
  ),
  "hf-endpoint": v.nullish(v.string()),
  "limit-rate": v.nullish(v.pipe(v.number(), v.minValue(1))),
});
const PullBody = v.object({
  ...TransferBody.entries,
  from: v.pipe(v.string(), v.nonEmpty()),
  "runnable-only": v.nullish(v.boolean()),
  "explain-fit": v.nullish(v.boolean()),
});

async function transfer(
  mode: TransferMode,
  name: string,
  body: Partial<v.InferOutput<typeof PullBody>>,
  { services, signal }: RouteContext,
): Promise<Response> {
  const distribution = await import("../../distribution/index.ts");
  const { fitWarning } = await import("../../scheduler/remote-fit.ts");
  const options = {
    signal,
    bearerToken: body["bearer-token"] || undefined,
    hubEndpoint: body["hf-endpoint"] || undefined,
    limitRate: body["limit-rate"] ?? undefined,
    runnableOnly: body["runnable-only"] ?? false,
    beforeDownload: fitWarning(services, body["explain-fit"] ?? false, body["runnable-only"] ?? false),
  };
  async function* lines(): AsyncGenerator<string> {
    for await (const event of distribution[mode](services, name, options))
      yield jsonLine(progressLine(event, mode));
  }
  return streamResponse(lines(), {
    contentType: "application/json",
    signal,
    onError(error) {
      const { message, code } = BerthError.from(error);
      return jsonLine({ ...statusLine("error", `Error: ${message}`, mode), code });
    },
  });
}

const pull = withBody(PullBody, (context, body) => transfer("pull", body.from, body, context));
const push = withBody(TransferBody, (context, body) =>
  transfer("push", context.params.name ?? "", body, context),
);

export const transferRoutes: Route[] = [
  route("POST", "/models/create", "admin", "Pull a model", pull),
  route("POST", "/models/*name/push", "admin", "Push a model", push),
];
