// Sends outcomes in the background, and the pins of runs that ran unpinned. It logs a count of all that it gives up.

import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";

import { BATCH, exchange } from "./batch.js";
import { PinionError, RateLimitedError } from "./errors.js";
import type { Settings } from "./settings.js";
import { Lane, type Transport } from "./transport.js";
import type { Pinned, PinRequest } from "./wire.js";

const PAUSE_MS = 1_000;

/** Whom an outcome is about. An unpinned run gets its `runId` if its late pin gives the version that it ran on. */
export interface Subject {
  runId?: string;
  isGivenUp?: boolean;
}

/** A late pin is always ahead of its run's outcome. */
export type Entry = { subject: Subject; fields: object } | { subject: Subject; request: PinRequest; version: string };

/** Those with something to send, which get a last chance when the process has nothing else to do. */
const busy = new Set<Outbox>();
process.on("beforeExit", () => busy.forEach((outbox) => void outbox.finish()));
process.on("exit", () => busy.forEach((outbox) => outbox.giveUp()));

export class Outbox {
  readonly #settings: Settings;
  readonly #transport: Transport;
  readonly #lane: Lane;
  /** Entries stay here until they are sent. Giving up replaces the list, which ends its sender. */
  #entries: Entry[] = [];
  #sending: Promise<void> | undefined;
  #overflowed = 0;

  constructor(settings: Settings, transport: Transport) {
    [this.#settings, this.#transport, this.#lane] = [settings, transport, new Lane(transport)];
  }

  add(entry: Entry): void {
    // It has been counted.
    if (entry.subject.isGivenUp) return;
    if (this.#entries.length >= this.#settings.buffer) {
      entry.subject.isGivenUp = "request" in entry;
      if (this.#overflowed++ === 0) setTimeout(() => this.#logOverflow(), PAUSE_MS).unref();
    } else if (this.#entries.push(entry) === 1) {
      busy.add(this);
      this.#sending = this.#send(this.#entries);
    }
  }

  async flush(): Promise<boolean> {
    let timer;
    await Promise.race([
      this.#sending,
      new Promise((resolve) => (timer = setTimeout(resolve, this.#settings.timeoutMs))),
    ]);
    clearTimeout(timer);
    return this.#entries.length === 0;
  }

  async finish(): Promise<void> {
    await this.flush();
    this.giveUp();
  }

  giveUp(): void {
    this.#logOverflow();
    const cause = this.#transport.lastFailure ? `: ${this.#transport.lastFailure.message}` : "";
    this.#logLost(
      new Set(this.#entries.map(({ subject }) => subject)).size,
      `the client stopped before they were sent${cause}`,
    );
    [this.#entries, this.#sending] = [[], undefined];
    busy.delete(this);
  }

  #logLost(count: number, why: string): void {
    if (count > 0) this.#settings.warn(`${count} outcomes were not reported to Pinion: ${why}`);
  }

  #logOverflow(): void {
    this.#logLost(this.#overflowed, `the buffer of ${this.#settings.buffer} was full`);
    this.#overflowed = 0;
  }

  async #send(entries: Entry[]): Promise<void> {
    await nextTurn();
    try {
      while (entries.length > 0 && entries === this.#entries) {
        const batch = entries.slice(0, BATCH);
        await this.#pin(batch.filter((entry) => "request" in entry));
        const again = await this.#report(
          batch.filter((entry) => "fields" in entry).filter(({ subject }) => subject.runId),
        );
        entries.splice(0, batch.length, ...again);
        if (again.length > 0) await sleep(PAUSE_MS, undefined, { ref: false });
      }
    } catch {
      // The client was closed. What is left is counted below.
    }
    if (entries === this.#entries) this.giveUp();
  }

  async #exchange<T>(route: "pins" | "outcomes", items: object[]): Promise<(T | PinionError)[]> {
    return items.length === 0 ? [] : this.#lane.insisting((node) => exchange<T>(this.#lane, node, route, items));
  }

  async #pin(late: Extract<Entry, { request: unknown }>[]): Promise<void> {
    const pins = await this.#exchange<Pinned>(
      "pins",
      late.map(({ request }) => request),
    );
    late.forEach(({ subject, version }, at) => {
      const pin = pins[at];
      // A pin with a channel was drawn, and a rollout would judge it by a run that no draw placed.
      if (pin && !(pin instanceof PinionError) && pin.version === version && !pin.channel) subject.runId = pin.runId;
      else subject.isGivenUp = true;
    });
    const refused = late.filter(({ subject }) => subject.isGivenUp).length;
    this.#logLost(refused, "their runs ran unpinned, and could not be pinned to that version afterwards");
  }

  /** Returns those that are to be sent again. */
  async #report(outcomes: Extract<Entry, { fields: unknown }>[]): Promise<Entry[]> {
    const results = await this.#exchange<object>(
      "outcomes",
      outcomes.map(({ subject, fields }) => ({ runId: subject.runId, ...fields })),
    );
    const refusals = results.filter(
      (each): each is PinionError => each instanceof PinionError && !(each instanceof RateLimitedError),
    );
    this.#logLost(refusals.length, `${refusals[0]?.message}`);
    return outcomes.filter((_, at) => results[at] instanceof RateLimitedError);
  }
}
