// All that a client does while it is open, under its policy for an outage.

import { randomUUID } from "node:crypto";

import { Pinner } from "./batch.js";
import { isTransient, unavailable, UnavailableError } from "./errors.js";
import { type Entry, Outbox } from "./outbox.js";
import { Pulse } from "./pulse.js";
import { Run } from "./run.js";
import type { Settings } from "./settings.js";
import { Lane, Transport } from "./transport.js";
import { agentOf, Configs, Primaries, type Standby } from "./versions.js";
import type { PinRequest } from "./wire.js";

/** Longer than all the attempts of the slowest agent. */
const INVOKE_MS = 5 * 3_600_000;

export class Engine {
  readonly outbox: Outbox;
  readonly #settings: Settings;
  readonly #post: (entry: Entry) => void;
  readonly #transport: Transport;
  readonly #pinner: Pinner;
  readonly #configs: Configs;
  readonly #pulse: Pulse;
  readonly #primaries: Primaries | undefined;
  /** Each ends one caller's wait. */
  readonly #waits = new Set<(error: Error) => void>();
  #isClosing = false;
  #warnedAt = -Infinity;

  constructor(settings: Settings, post: (entry: Entry) => void) {
    const transport = new Transport(settings);
    [this.#settings, this.#post, this.#transport] = [settings, post, transport];
    [this.#pinner, this.#configs, this.outbox] = [
      new Pinner(transport),
      new Configs(transport),
      new Outbox(settings, transport),
    ];
    this.#pulse = new Pulse(settings, transport);
    this.#primaries = settings.onOutage === "primary" ? new Primaries(settings, transport, this.#configs) : undefined;
  }

  async pin<Config>(request: PinRequest): Promise<Run<Config>> {
    const [primaries, reference, caller] = [this.#primaries, request.agent, { hasLeft: false }];
    // Only the first runs of an outage wait for it to be noticed.
    const known = primaries?.isDown && primaries.standby(reference);
    if (known) return this.#unpinned(request, known);
    let run;
    try {
      run = await this.#within(this.#settings.timeoutMs, this.#pinned<Config>(request, caller));
    } catch (error) {
      caller.hasLeft = true;
      const standby = primaries?.standby(reference);
      if (!(error instanceof UnavailableError) || !standby || this.#isClosing) throw error;
      primaries?.wentDown(error);
      return this.#unpinned(request, standby);
    }
    if (request.deadlineMs) this.#pulse.add(run, request.deadlineMs);
    // The run has its pin, and goes on whatever comes of this.
    if (primaries)
      await this.#within(this.#transport.attemptMs, primaries.follow(reference, run.version)).catch(() => {});
    return run;
  }

  async #pinned<Config>(request: PinRequest, caller: { hasLeft: boolean }): Promise<Run<Config>> {
    const pin = await this.#pinner.pin(request, caller);
    return new Run(pin, await this.#configs.get(request.agent, pin.version), { runId: pin.runId }, this.#post);
  }

  #unpinned<Config>(request: PinRequest, { version, config }: Standby): Run<Config> {
    const [subject, agent] = [{}, `${agentOf(request.agent)}@${version}`];
    this.outbox.add({ subject, version, request: { ...request, agent, sessionKey: undefined, deadlineMs: undefined } });
    return new Run({ version }, config, subject, this.#post);
  }

  async invoke<T>(body: string, trace: Record<string, string>): Promise<T> {
    const lane = new Lane(this.#transport);
    const request = {
      path: "/invoke",
      body,
      headers: { ...trace, "idempotency-key": randomUUID() },
      limitMs: INVOKE_MS,
    };
    // A run takes as long as it takes, so only the time between attempts is bounded.
    for (let giveUpAt = Infinity; ; giveUpAt = Math.min(giveUpAt, performance.now() + this.#settings.timeoutMs)) {
      const node = await this.#within(Math.min(giveUpAt - performance.now(), this.#settings.timeoutMs), lane.ready());
      try {
        return await this.#within(undefined, lane.attempt<T>(node, request));
      } catch (error) {
        const mayGoOn = this.#settings.onOutage === "wait" || performance.now() < giveUpAt;
        if (!isTransient(error) || this.#isClosing || !mayGoOn) throw error;
        if (performance.now() >= giveUpAt) this.#warn();
      }
    }
  }

  /** Waits for `ms`, or under `"wait"` for good. Its timer is what keeps the process alive meanwhile. */
  #within<T>(ms: number | undefined, work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const { onOutage, timeoutMs } = this.#settings;
      const leave = () => {
        clearInterval(timer);
        this.#waits.delete(fail);
      };
      const fail = (error: unknown) => {
        leave();
        reject(error);
      };
      const expire = () => (onOutage === "wait" ? this.#warn() : fail(this.#cause()));
      const timer =
        ms === undefined ? setInterval(() => {}, INVOKE_MS) : setInterval(expire, onOutage === "wait" ? timeoutMs : ms);
      this.#waits.add(fail);
      work.then(resolve, reject).finally(leave);
    });
  }

  #cause(): Error {
    return this.#transport.lastFailure ?? unavailable(`Pinion did not answer in ${this.#settings.timeoutMs} ms`);
  }

  #warn(): void {
    if (performance.now() - this.#warnedAt < this.#settings.timeoutMs) return;
    this.#warnedAt = performance.now();
    this.#settings.warn(`waiting for Pinion: ${this.#cause().message}`);
  }

  async close(): Promise<void> {
    this.#isClosing = true;
    this.#waits.forEach((fail) => fail(unavailable("the client was closed")));
    await this.outbox.finish();
    this.#transport.close();
  }
}
