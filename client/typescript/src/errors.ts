/** Has the server's `code`, such as `not_found`, with its `message` and `details`. */
export class PinionError extends Error {
  constructor(
    readonly code: string,
    message: string,
    readonly details: Record<string, unknown> = {},
  ) {
    super(message);
    this.name = new.target.name;
  }
}

/** No node served the request in time. */
export class UnavailableError extends PinionError {}
/** Pinion is up, and said no. */
export class RefusedError extends PinionError {}
/** Something in the request is malformed. */
export class InvalidError extends RefusedError {}
/** Pinion kept answering that this tenant is over a limit. */
export class RateLimitedError extends RefusedError {}

const KINDS = new Map([
  ["validation_error", InvalidError],
  ["payload_too_large", InvalidError],
  ["rate_limited", RateLimitedError],
  ["request_timeout", UnavailableError],
  ["service_unavailable", UnavailableError],
]);

/** The error that an answer, or one item of it, holds. */
export function refusal(answer: unknown): PinionError | undefined {
  const { error, message, details } = Object(answer);
  if (typeof error !== "string" || typeof message !== "string") return undefined;
  return new (KINDS.get(error) ?? RefusedError)(error, message, details);
}

export const isTransient = (error: unknown): boolean =>
  error instanceof UnavailableError || error instanceof RateLimitedError;
export const invalid = (field: string, problem: string) =>
  new InvalidError("validation_error", `${field}: ${problem}`, { field });
export const unavailable = (message: string) => new UnavailableError("service_unavailable", message);
export const unexpected = (message: string) => new PinionError("unexpected_answer", message);
