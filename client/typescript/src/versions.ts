// What a client knows of versions: each one's config, and which to run on while Pinion is down.

import { setTimeout as sleep } from "node:timers/promises";

import type { PinionError } from "./errors.js";
import type { Settings } from "./settings.js";
import { Lane, type Transport } from "./transport.js";

/** Of configs, and of references that are followed. */
const MOST_KEPT = 1_000;
const TICK_MS = 250;
/** While Pinion is up, statuses are read again after so many ticks. */
const TICKS_PER_READ = 20;

function kept<V>(all: Map<string, V>, key: string, make: () => V): V {
  let value = all.get(key);
  if (value === undefined) {
    if (all.size >= MOST_KEPT) all.delete(all.keys().next().value ?? "");
    all.set(key, (value = make()));
  }
  return value;
}

export const agentOf = (reference: string) => reference.replace(/@.*/s, "");
const pathOf = (reference: string) => `/agents/${encodeURIComponent(agentOf(reference))}`;

/** A version never changes, so its config is fetched once. */
export class Configs {
  readonly #lane: Lane;
  readonly #fetches = new Map<string, Promise<string>>();

  constructor(transport: Transport) {
    this.#lane = new Lane(transport);
  }

  /** As JSON, so that each run can have a copy of its own. */
  get(reference: string, version: string): Promise<string> {
    const path = `${pathOf(reference)}/versions/${encodeURIComponent(version)}`;
    return kept(this.#fetches, path, async () => {
      try {
        return JSON.stringify((await this.#lane.read<{ config?: object }>(path)).config ?? {});
      } catch (error) {
        this.#fetches.delete(path);
        throw error;
      }
    });
  }
}

export interface Standby {
  version: string;
  config: string;
}

interface Followed {
  standby?: Standby;
  /** A read for each version that pins have given, since a new one means that the status has changed. */
  reads: Map<string, Promise<void>>;
}

interface Status {
  channels: Record<string, { primary?: string }>;
  latest?: string;
  versions: { version: string; state: string }[];
}

/** What the reference gives when no canary is drawn, if that is active. */
function primaryOf({ channels, latest, versions }: Status, reference: string): string | undefined {
  const selector = reference.split("@")[1] ?? "stable";
  const version = selector === "latest" ? latest : /^\d/.test(selector) ? selector : channels[selector]?.primary;
  return versions.find((each) => each.version === version && each.state === "active")?.version;
}

/** Follows the status of the agents in use, which also tells when an outage is over. */
export class Primaries {
  isDown = false;
  readonly #settings: Settings;
  readonly #configs: Configs;
  readonly #lane: Lane;
  readonly #followed = new Map<string, Followed>();

  constructor(settings: Settings, transport: Transport, configs: Configs) {
    [this.#settings, this.#configs, this.#lane] = [settings, configs, new Lane(transport)];
    void this.#keepReading(transport);
  }

  wentDown(error: PinionError): void {
    if (!this.isDown)
      this.#settings.warn(`Pinion is down, so runs go to the last known primary, unpinned: ${error.message}`);
    this.isDown = true;
  }

  standby(reference: string): Standby | undefined {
    return this.#followed.get(reference)?.standby;
  }

  follow(reference: string, pinned: string): Promise<void> {
    const followed = kept(this.#followed, reference, () => ({ reads: new Map() }));
    return kept(followed.reads, pinned, () => this.#read(reference, followed));
  }

  async #read(reference: string, followed: Followed): Promise<void> {
    try {
      const version = primaryOf(await this.#lane.read<Status>(pathOf(reference)), reference);
      if (followed.standby?.version !== version) followed.standby = undefined;
      if (version) followed.standby = { version, config: await this.#configs.get(reference, version) };
    } catch {
      followed.standby = undefined;
    }
    this.isDown = false;
  }

  async #keepReading(transport: Transport): Promise<void> {
    for (let tick = 1; !transport.isClosed; tick++) {
      await sleep(TICK_MS, undefined, { ref: false });
      if (!this.isDown && tick % TICKS_PER_READ !== 0) continue;
      for (const [reference, followed] of [...this.#followed]) await this.#read(reference, followed);
    }
  }
}
