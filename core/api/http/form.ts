import { randomUUID } from "node:crypto";
import { createWriteStream, readdirSync } from "node:fs";
import { rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { Busboy } from "@fastify/busboy";
import * as v from "valibot";
import type { RequestFile } from "../../../sdk/index.ts";
import { BerthError, messageOf, systemCodeOf } from "../../../spec/errors.ts";
import { parseAs } from "../../../spec/parse.ts";
import { formatBytes } from "../../../spec/units.ts";
import { isProcessAlive } from "../../runtime/machine.ts";
import { isDiskFull } from "../../store/full-disk.ts";
import { bodyChunks } from "./body.ts";
import { whenSent } from "./completion.ts";
import type { Handler, RouteContext } from "./route.ts";

/** Three hours of a recorder's WAV, in stereo at 48 kHz. */
export const MAX_FORM_BYTES = 2 * 1024 ** 3;
const LIMITS = { fieldSize: 1024 ** 2, fields: 64, files: 1 };
const UPLOAD_PREFIX = "berth-upload-";

/** A field that is a file. Text cannot pass for one, so a caller can never name a path. */
export const FormFile = v.custom<RequestFile>(
  (value) => typeof value === "object" && value !== null && "path" in value,
  "must be a file, as curl sends with -F file=@PATH",
);

/**
 * A handler of a multipart body, which it gets once `schema` has passed it. Fields are text, and those named `x[]`
 * are the list `x`. A file goes to the disk as it arrives, and stays until the response has been sent.
 */
export function withForm<Schema extends v.GenericSchema>(
  schema: Schema,
  handle: (context: RouteContext, form: v.InferOutput<Schema>) => Promise<Response>,
): Handler {
  const handler: Handler = async (context) => {
    const path = newUploadPath();
    const remove = (): void => void rm(path, { force: true });
    try {
      const response = await handle(
        context,
        parseAs(schema, await readForm(context.request, path), "request"),
      );
      const left = new AbortController();
      context.signal.addEventListener("abort", () => left.abort());
      return whenSent(response, left, remove);
    } catch (error) {
      remove();
      throw error;
    }
  };
  handler.body = schema;
  return handler;
}

let hasSwept = false;

/** It is beside the workers' own folders, so that it can be linked into one. */
function newUploadPath(): string {
  // A daemon that was killed may have left a large one.
  for (const name of hasSwept ? [] : readdirSync(tmpdir())) {
    if (
      !name.startsWith(UPLOAD_PREFIX) ||
      isProcessAlive(Number.parseInt(name.slice(UPLOAD_PREFIX.length), 10))
    )
      continue;
    rm(join(tmpdir(), name), { force: true }).catch(() => undefined);
  }
  hasSwept = true;
  return join(tmpdir(), `${UPLOAD_PREFIX}${process.pid}-${randomUUID()}`);
}

async function readForm(request: Request, path: string): Promise<Record<string, unknown>> {
  const type = request.headers.get("content-type") ?? "";
  if (!/^multipart\/form-data/i.test(type))
    throw new BerthError(
      "invalid_request",
      "This route takes a multipart/form-data body, as curl sends with -F.",
    );
  const form = new Map<string, unknown>();
  const failure = new AbortController();
  const refuse = (problem: string): void =>
    failure.abort(new BerthError("invalid_request", `The form ${problem}.`));
  let written: Promise<void> | undefined;
  try {
    const parser = new Busboy({ headers: { "content-type": type }, limits: LIMITS })
      .on("field", (name = "", value, _, isCut) => {
        if (isCut) refuse(`field ${name} is over the limit of ${formatBytes(LIMITS.fieldSize)}`);
        const list = name.endsWith("[]") ? name.slice(0, -2) : undefined;
        if (list === undefined) form.set(name, value);
        else form.set(list, [form.get(list) ?? [], value].flat());
      })
      .on("file", (field, content, name) => {
        const file = createWriteStream(path, { flags: "wx", mode: 0o600 });
        written = pipeline(content, file, { signal: failure.signal }).then(
          () =>
            void form.set(field, { path, name: name?.slice(0, 255) || "the file", size: file.bytesWritten }),
          (error: unknown) => failure.abort(error),
        );
      })
      .on("filesLimit", () => refuse("has more than one file"))
      .on("fieldsLimit", () => refuse(`has more than ${LIMITS.fields} fields`));
    await pipeline(bodyChunks(request, MAX_FORM_BYTES, "an upload"), parser, { signal: failure.signal });
  } catch (error) {
    failure.abort(error);
  }
  await written;
  if (failure.signal.aborted) throw explained(failure.signal.reason);
  return Object.fromEntries(form);
}

function explained(error: unknown): unknown {
  if (isDiskFull(error))
    return new BerthError(
      "too_large",
      `The daemon has no room for the upload in ${tmpdir()}. Make room there, or set TMPDIR to another folder.`,
    );
  if (BerthError.is(error) || systemCodeOf(error)) return error;
  return new BerthError(
    "invalid_request",
    `The request is not valid multipart/form-data: ${messageOf(error)}.`,
  );
}
