export type ErrorCode =
  | "invalid_request"
  /** A known setting that this backend cannot honour; `details.setting` names it. */
  | "unsupported_setting"
  /** `details` holds `promptTokens` and `contextSize`. */
  | "context_length_exceeded"
  | "model_not_found"
  | "not_found"
  | "conflict"
  | "unauthorized"
  | "forbidden"
  | "too_large"
  /** `details.retryAfterSeconds` says when to come back. */
  | "rate_limited"
  /** The artifact or one of its files is damaged, or is not a model. */
  | "invalid_model"
  /** No backend that reads the model is installed. */
  | "backend_unavailable"
  | "insufficient_memory"
  | "engine_failed"
  /** A registry, hub or daemon could not be reached or gave a wrong answer. */
  | "transfer_failed"
  | "cancelled"
  | "internal";

export type ErrorDetails = Readonly<Record<string, string | number>>;

// A global symbol still matches when a plugin bundles its own copy of the class.
const MARK = Symbol.for("berth.error");

/** A failure meant for a person: the message names the cause and the next step. */
export class BerthError extends Error {
  override readonly name: string = "BerthError";
  readonly code: ErrorCode;
  readonly details: ErrorDetails;

  constructor(code: ErrorCode, message: string, options: { details?: ErrorDetails; cause?: unknown } = {}) {
    super(message, options);
    this.code = code;
    this.details = options.details ?? {};
    Object.defineProperty(this, MARK, { value: true });
  }

  static is(value: unknown, code?: ErrorCode): value is BerthError {
    if (typeof value !== "object" || value === null || !(MARK in value)) return false;
    return code === undefined || ("code" in value && value.code === code);
  }

  /** Keeps a BerthError as it is, and wraps anything else. */
  static from(value: unknown, fallback: ErrorCode = "internal"): BerthError {
    if (BerthError.is(value)) return value;
    if (isOutOfFiles(value)) {
      const message =
        'Berth has run out of open files, of which each connection takes one. Try again with fewer requests at once, or raise "ulimit -n" (LimitNOFILE in a systemd unit) and restart Berth.';
      return new BerthError("rate_limited", message, { details: { retryAfterSeconds: 1 }, cause: value });
    }
    const aborted = value instanceof Error && value.name === "AbortError";
    return new BerthError(aborted ? "cancelled" : fallback, messageOf(value), { cause: value });
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Whether this failure, or its cause, is that the process or the system can open no more files. */
export function isOutOfFiles(error: unknown): boolean {
  if (["EMFILE", "ENFILE"].includes(systemCodeOf(error) ?? "")) return true;
  // A failed clean-up holds its own error, and the one that it was cleaning up after.
  const {
    cause,
    error: ofCleanUp,
    suppressed,
  } = error instanceof Error ? (error as Partial<SuppressedError>) : {};
  return [cause, ofCleanUp, suppressed].some((inner) => inner !== undefined && isOutOfFiles(inner));
}

/** The system code of a failed call, such as `ENOENT`. */
export function systemCodeOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}
