import { BerthError, type ErrorDetails, messageOf, systemCodeOf } from "../../../spec/errors.ts";

/** The system's codes for a refused call, each with the C library's fixed text for it. */
const DENIALS = { EACCES: "Permission denied", EPERM: "Operation not permitted" };

/**
 * The details that mark a failure as a refused system call, which the sandbox may have caused. They are found once,
 * where a worker's failure is first seen, from the code of the error or of its causes.
 */
export function denialDetails(failure: unknown): ErrorDetails {
  const code = systemCodeOf(failure);
  if (code !== undefined && code in DENIALS) return { deniedWith: code };
  const ofCause = failure instanceof Error && failure.cause ? denialDetails(failure.cause) : {};
  // An error that blames the request or the model may quote either, so its text proves nothing.
  const isOwnVerdict =
    BerthError.is(failure) && !["engine_failed", "backend_unavailable"].includes(failure.code);
  if (ofCause.deniedWith || isOwnVerdict) return ofCause;
  // Another program, such as pip, and a worker that has died leave no code, only their output.
  const output = messageOf(failure);
  const quoted = Object.entries(DENIALS).find((names) => names.some((name) => output.includes(name)));
  return quoted ? { deniedWith: quoted[0] } : {};
}

export function wasDenied(error: unknown): boolean {
  return BerthError.is(error) && "deniedWith" in error.details;
}
