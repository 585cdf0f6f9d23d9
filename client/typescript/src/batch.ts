// Sends pins and outcomes in batches, in which a bad item fails alone.

import { setImmediate as nextTurn } from "node:timers/promises";

import { isTransient, PinionError, RateLimitedError, refusal, unexpected } from "./errors.js";
import { Lane, type Node, type Transport } from "./transport.js";
import type { Pinned, PinRequest } from "./wire.js";

/** With the limits on an item, this keeps a request under the server's limit on bodies. */
export const BATCH = 500;
const IN_FLIGHT = 2;
const MOST_WAITING = 100_000;

/** One attempt. It throws only if another might work. */
export async function exchange<T>(
  lane: Lane,
  node: Node,
  route: "pins" | "outcomes" | "heartbeats",
  items: object[],
  headers?: Record<string, string>,
): Promise<(T | PinionError)[]> {
  let results;
  try {
    const request = { path: `/${route}`, body: JSON.stringify({ [route]: items }), headers };
    results = (await lane.attempt<Record<string, unknown>>(node, request))[route];
  } catch (error) {
    if (!(error instanceof PinionError) || isTransient(error)) throw error;
    return items.map(() => error);
  }
  const unreadable = () => unexpected(`the answer does not have a result for each of the ${route}`);
  if (!Array.isArray(results) || results.length !== items.length) return items.map(unreadable);
  return results.map((result) => (result?.runId ? result : (refusal(result) ?? unreadable())));
}

interface Waiting {
  request: PinRequest;
  caller: { hasLeft: boolean };
  resolve(pinned: Pinned): void;
  reject(error: unknown): void;
}

/** Pins that wait at the same moment share a request. None waits for a timer. */
export class Pinner {
  readonly #lane: Lane;
  #waiting: Waiting[] = [];
  #senders = 0;
  #isGathering = false;

  constructor(transport: Transport) {
    this.#lane = new Lane(transport);
  }

  pin(request: PinRequest, caller: Waiting["caller"]): Promise<Pinned> {
    return new Promise((resolve, reject) => {
      if (this.#waiting.length >= MOST_WAITING) {
        throw new RateLimitedError("rate_limited", `${MOST_WAITING} pins of this client are waiting already`);
      }
      this.#waiting.push({ request, caller, resolve, reject });
      if (this.#senders < IN_FLIGHT && !this.#isGathering) void this.#send();
    });
  }

  async #send(): Promise<void> {
    [this.#senders, this.#isGathering] = [this.#senders + 1, true];
    await nextTurn();
    this.#isGathering = false;
    let batch: Waiting[] = [];
    try {
      while (this.#waiting.length > 0) {
        const node = await this.#lane.ready();
        // A caller who has given up may be running unpinned by now, and must not be drawn.
        batch = this.#waiting.splice(0, BATCH).filter(({ caller }) => !caller.hasLeft);
        if (batch.length > 0) await this.#answer(node, batch);
      }
    } catch (error) {
      [...batch, ...this.#waiting.splice(0)].forEach(({ reject }) => reject(error));
    } finally {
      this.#senders -= 1;
    }
  }

  async #answer(node: Node, batch: Waiting[]): Promise<void> {
    const requests = batch.map(({ request }) => request);
    const traceparent = requests[0]?.traceparent;
    const headers =
      traceparent && requests.every((each) => each.traceparent === traceparent) ? { traceparent } : undefined;
    try {
      const results = await exchange<Pinned>(this.#lane, node, "pins", requests, headers);
      results.forEach((result, at) =>
        result instanceof PinionError ? batch[at]?.reject(result) : batch[at]?.resolve(result),
      );
    } catch (error) {
      if (!isTransient(error)) throw error;
      this.#waiting = [...batch, ...this.#waiting].filter(({ caller }) => !caller.hasLeft);
    }
  }
}
