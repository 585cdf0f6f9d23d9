import type { Entry, Subject } from "./outbox.js";
import * as wire from "./wire.js";

/** One run of an agent, from its pin to its outcome. */
export class Run<Config = Record<string, unknown>> {
  /** Pinion's id for it, by which to send later feedback. Absent if it is unpinned. */
  readonly id: string | undefined;
  readonly version: string;
  readonly channel: string | undefined;
  /** Whether it got its version from `onOutage: "primary"`, and not from Pinion. */
  readonly unpinned: boolean;
  /** The parent for its own spans. */
  readonly traceparent: string | undefined;
  /** Whether a rollout's `--score` judges it. */
  readonly wantsScore: boolean;
  /** Whether its version has been paused or rolled back, as of its pin or its last heartbeat. */
  withdrawn: boolean;
  readonly #send: (fields: object) => void;
  readonly #configText: string;
  #config: Config | undefined;
  #numbers: wire.Feedback = {};
  #hasEnded = false;

  /** @internal */
  constructor(
    pin: Partial<wire.Pinned> & { version: string },
    config: string,
    subject: Subject,
    post: (entry: Entry) => void,
  ) {
    [this.id, this.version, this.channel, this.unpinned] = [pin.runId, pin.version, pin.channel, !pin.runId];
    [this.traceparent, this.wantsScore, this.#configText] = [pin.traceparent, pin.wantsScore ?? false, config];
    this.withdrawn = pin.withdrawn ?? false;
    this.#send = (fields) => post({ subject, fields });
  }

  /** @internal */
  get hasEnded(): boolean {
    return this.#hasEnded;
  }

  /** The version's config, which is empty if it has none. It is this run's own copy. */
  get config(): Config {
    return (this.#config ??= JSON.parse(this.#configText) as Config);
  }

  /** Sets a number of 0 or more, such as `tokens`, which goes out with the outcome; after that, as feedback. */
  metric(name: string, value: number): void {
    this.#numbers = wire.checked({ ...this.#numbers, metrics: { ...this.#numbers.metrics, [name]: value } });
    if (this.#hasEnded) this.#send({ metrics: { [name]: value } });
  }

  score(score: number): void {
    this.#numbers = wire.checked({ ...this.#numbers, score: score ?? NaN });
    if (this.#hasEnded) this.#send({ score });
  }

  complete(): void {
    this.#end({ status: "completed" });
  }

  fail(error: unknown): void {
    this.#end({ status: "failed", error });
  }

  #end(outcome: wire.Outcome): void {
    if (!this.#hasEnded) this.#send(wire.outcome({ ...outcome, ...this.#numbers }));
    this.#hasEnded = true;
  }
}
