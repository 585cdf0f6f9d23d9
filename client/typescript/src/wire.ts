// Makes requests from callers' arguments. What could spoil a whole batch is refused here, for its own caller.

import { invalid } from "./errors.js";
import { traceHeaders } from "./trace.js";

export type Key = string | number | bigint;

interface Placing {
  /** Runs that share one land on the same side of a canary. */
  routingKey?: Key;
  /** Runs that share one keep the version of the first. */
  sessionKey?: Key;
}

export interface RunKeys extends Placing {
  /** Your own name for the run. The same one always gets the same version. */
  runKey: Key;
  /** The run fails if this process is silent for so long, and heartbeats are sent until it ends. */
  deadlineMs?: number;
}

export interface InvokeKeys extends Placing {
  user?: string;
}

export interface Feedback {
  score?: number;
  /** Numbers of 0 or more, such as `tokens` or `cost`. */
  metrics?: Record<string, number>;
}

export interface Outcome extends Feedback {
  status: "completed" | "failed";
  /** Why it failed: an `Error`, or text. */
  error?: unknown;
}

export interface PinRequest {
  agent: string;
  runKey: string;
  routingKey?: string;
  sessionKey?: string;
  traceparent?: string;
  deadlineMs?: number;
}

export interface Pinned {
  runId: string;
  version: string;
  channel?: string;
  traceparent?: string;
  wantsScore?: boolean;
  withdrawn?: boolean;
}

// The server's limits.
const KEY_BYTES = 256;
const REFERENCE_BYTES = 512;
const METRICS = 16;
const METRIC_VALUE = 1e15;
const CODE_CHARS = 64;
/** One more than the server keeps, so that it marks the cut. */
const MESSAGE_CHARS = 513;

export function key(name: string, value: Key, most = KEY_BYTES): string {
  if (typeof value !== "string" && typeof value !== "bigint" && !Number.isSafeInteger(value)) {
    throw invalid(name, "expected text or an integer");
  }
  const text = String(value);
  // The server counts the bytes. This only keeps a batch small.
  if (text.length > most) throw invalid(name, `expected at most ${most} bytes`);
  return text;
}

function refuseRest(rest: object): void {
  for (const name of Object.keys(rest)) throw invalid(name, "there is no such field");
}

function target(agent: string, { routingKey, sessionKey, ...rest }: Placing) {
  refuseRest(rest);
  const optional = (name: string, value?: Key) => (value == null ? undefined : key(name, value));
  return {
    agent: key("agent", agent, REFERENCE_BYTES),
    routingKey: optional("routingKey", routingKey),
    sessionKey: optional("sessionKey", sessionKey),
  };
}

export function pin(agent: string, keys: RunKeys): PinRequest {
  const { runKey, deadlineMs, ...placing } = { ...keys };
  if (deadlineMs !== undefined && !Number.isSafeInteger(deadlineMs)) throw invalid("deadlineMs", "expected an integer");
  return {
    ...target(agent, placing),
    runKey: key("runKey", runKey),
    deadlineMs,
    traceparent: traceHeaders().traceparent,
  };
}

export function invocation(agent: string, input: unknown, { user, ...placing }: InvokeKeys): string {
  const fields = { ...target(agent, placing), input: input ?? null, user };
  try {
    return JSON.stringify(fields);
  } catch (error) {
    throw invalid("input", `it cannot be sent as JSON: ${error}`);
  }
}

export function checked({ score, metrics = {}, ...rest }: Feedback): Feedback {
  refuseRest(rest);
  if (score !== undefined && !Number.isFinite(score)) throw invalid("score", "expected a finite number");
  const all = Object.entries(metrics);
  if (all.length > METRICS) throw invalid("metrics", `a run has at most ${METRICS}`);
  for (const [name, value] of all) {
    if (!/^(?!\.\.?$)[\w.-]{1,64}$/.test(name)) {
      throw invalid(
        "metrics",
        `expected names of 1 to 64 letters, digits, '.', '_' or '-', not ${JSON.stringify(name)}`,
      );
    }
    if (!(Number.isFinite(value) && value >= 0 && value <= METRIC_VALUE)) {
      throw invalid(`metrics.${name}`, `expected a number from 0 to ${METRIC_VALUE.toExponential()}`);
    }
  }
  return { score, metrics: all.length > 0 ? Object.fromEntries(all) : undefined };
}

/** It never throws, since it is called while the user's own exception is on its way. */
function failure(error: unknown): { message: string; code?: string } {
  // Through bytes, since a cut can leave half a character, which is no JSON for the server.
  const cut = (text: unknown, most: number) => Buffer.from(String(text).slice(0, most)).toString();
  try {
    if (!(error instanceof Error)) return { message: cut(error, MESSAGE_CHARS) };
    return { message: cut(error.message || error.name, MESSAGE_CHARS), code: cut(error.name, CODE_CHARS) || undefined };
  } catch {
    return { message: "it failed with a value that has no text" };
  }
}

export function outcome({ status, error, ...feedback }: Outcome): object {
  if (status !== "completed" && status !== "failed") throw invalid("status", 'expected "completed" or "failed"');
  if (error !== undefined && status !== "failed") throw invalid("error", 'it goes with the status "failed"');
  return { status, error: error === undefined ? undefined : failure(error), ...checked(feedback) };
}
