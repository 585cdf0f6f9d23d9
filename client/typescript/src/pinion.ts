import { Engine } from "./engine.js";
import { invalid } from "./errors.js";
import type { Run } from "./run.js";
import { type Options, type Settings, settingsOf } from "./settings.js";
import { traceHeaders } from "./trace.js";
import * as wire from "./wire.js";

/** How a call that Pinion made ended. A failed run is an answer, with an `error`, and no exception. */
export interface Invoked<Output = unknown> {
  runId: string;
  version: string;
  status: "completed" | "failed" | "cancelled";
  output?: Output;
  error?: { code: string; message: string };
}

/** A client for one cluster. Share it, so that concurrent calls share requests. `Config` is the type of `run.config`. */
export class Pinion<Config = Record<string, unknown>> implements AsyncDisposable {
  readonly #settings: Settings;
  #opened: Engine | undefined;

  constructor(options: Options = {}) {
    this.#settings = settingsOf(options);
  }

  get #engine(): Engine {
    return (this.#opened ??= new Engine(this.#settings, (entry) => this.#engine.outbox.add(entry)));
  }

  /**
   * Pins a run of `agent`, such as `support` or `support@beta`, and calls `work`. If that returns, the run is reported as
   * completed. If it throws, the run is reported as failed, and the same exception goes on.
   */
  async run<T>(agent: string, keys: wire.RunKeys, work: (run: Run<Config>) => T | Promise<T>): Promise<T> {
    if (typeof work !== "function") throw invalid("work", "expected a function that does the run; or use pin");
    const run = await this.pin(agent, keys);
    try {
      const result = await work(run);
      run.complete();
      return result;
    } catch (error) {
      run.fail(error);
      throw error;
    }
  }

  /** Pins a run that ends later or elsewhere: by its `complete` or `fail`, or by `report` with its id. */
  async pin(agent: string, keys: wire.RunKeys): Promise<Run<Config>> {
    return this.#engine.pin(wire.pin(agent, keys));
  }

  /** Reports, in the background, how a run ended that was pinned elsewhere. Its first status stands. */
  report(runId: string, outcome: wire.Outcome): void {
    this.#engine.outbox.add({ subject: subjectOf(runId), fields: wire.outcome(outcome) });
  }

  /** Reports, in the background, what became known of a run later, such as a user's rating. */
  feedback(runId: string, feedback: wire.Feedback): void {
    const fields = wire.checked(feedback);
    if (fields.score === undefined && !fields.metrics) throw invalid("metrics", "give a score or metrics");
    this.#engine.outbox.add({ subject: subjectOf(runId), fields });
  }

  /** Has Pinion call the agent's endpoint, and waits for the run to end. A failover never starts a second run. */
  async invoke<Output = unknown>(agent: string, input: unknown, keys: wire.InvokeKeys = {}): Promise<Invoked<Output>> {
    return this.#engine.invoke(wire.invocation(agent, input, keys), traceHeaders());
  }

  /** Waits up to `timeoutMs` until no outcome is left to send, and returns whether that is so. */
  async flush(): Promise<boolean> {
    return this.#opened?.outbox.flush() ?? true;
  }

  /** Flushes, logs a count of what is still unsent, and lets go of its connections. Later use opens it again. */
  async close(): Promise<void> {
    const engine = this.#opened;
    this.#opened = undefined;
    await engine?.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

function subjectOf(runId: string): { runId: string } {
  if (!runId) throw invalid("runId", "expected a run's id, which an unpinned run does not have");
  return { runId: wire.key("runId", runId) };
}
