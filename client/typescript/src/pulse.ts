// Sends heartbeats for open runs that have a deadline, and notes when their versions are withdrawn.

import { setTimeout as sleep } from "node:timers/promises";

import { BATCH, exchange } from "./batch.js";
import { PinionError } from "./errors.js";
import type { Run } from "./run.js";
import type { Settings } from "./settings.js";
import { Lane, type Transport } from "./transport.js";

const TICK_MS = 50;
/** So that a run with a long deadline still learns of a withdrawal. */
const LONGEST_GAP_MS = 30_000;

interface Beating {
  /** A run that nobody holds any more can never be ended, so it is left to its deadline. */
  run: WeakRef<Run<unknown>>;
  item: { runId: string | undefined; deadlineMs: number };
  due: number;
}

const nextDue = (deadlineMs: number) => performance.now() + Math.min(deadlineMs / 3, LONGEST_GAP_MS);

export class Pulse {
  readonly #settings: Settings;
  readonly #lane: Lane;
  readonly #all = new Set<Beating>();
  #isBeating = false;

  constructor(settings: Settings, transport: Transport) {
    [this.#settings, this.#lane] = [settings, new Lane(transport)];
  }

  add(run: Run<unknown>, deadlineMs: number): void {
    this.#all.add({ run: new WeakRef(run), item: { runId: run.id, deadlineMs }, due: nextDue(deadlineMs) });
    // It fails only once the client is closed.
    if (!this.#isBeating) this.#keepBeating().catch(() => {});
  }

  async #keepBeating(): Promise<void> {
    for (this.#isBeating = true; this.#all.size > 0; ) {
      await sleep(TICK_MS, undefined, { ref: false });
      for (const each of this.#all) if (each.run.deref()?.hasEnded ?? true) this.#all.delete(each);
      const due = [...this.#all].filter((each) => each.due <= performance.now());
      while (due.length > 0) await this.#beat(due.splice(0, BATCH));
    }
    this.#isBeating = false;
  }

  async #beat(batch: Beating[]): Promise<void> {
    const [lane, items] = [this.#lane, batch.map(({ item }) => item)];
    const results = await lane.insisting((node) => exchange<{ withdrawn?: boolean }>(lane, node, "heartbeats", items));
    batch.forEach((each, at) => {
      const [result, run] = [results[at], each.run.deref()];
      each.due = nextDue(each.item.deadlineMs);
      if (!run || run.hasEnded) return;
      if (result instanceof PinionError) {
        this.#all.delete(each);
        this.#settings.warn(`Pinion no longer counts the run ${run.id} as open: ${result.message}`);
      } else {
        run.withdrawn = result?.withdrawn ?? false;
      }
    });
  }
}
