import { readFileSync } from "node:fs";

import { invalid } from "./errors.js";

export type OnOutage = "raise" | "wait" | "primary";

export interface Options {
  /** One or more nodes of a cluster. `PINION_URL` by default. */
  url?: string | readonly string[];
  /** An API key with the role `runner`. `PINION_KEY` by default. */
  key?: string;
  /**
   * What a pin does when no node has served it for `timeoutMs`: `"raise"` an `UnavailableError` (the default), `"wait"`
   * on, or run unpinned on the last known `"primary"`.
   */
  onOutage?: OnOutage;
  /** Also how long `flush` and `close` wait. 15,000 by default. */
  timeoutMs?: number;
  /** How many outcomes may wait to be sent; 100,000 by default. Further ones are dropped, and their count is logged. */
  buffer?: number;
  /** A PEM file of the only authorities to trust. `PINION_CA_CERT` by default. */
  caCert?: string;
  /** `console` by default. */
  logger?: { warn(message: string): void };
}

export interface Settings {
  urls: string[];
  key: string;
  onOutage: OnOutage;
  timeoutMs: number;
  buffer: number;
  ca: string | undefined;
  warn(message: string): void;
}

/** Node's timers go off at once beyond this. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export function settingsOf(options: Options): Settings {
  if (typeof options !== "object") throw invalid("options", "expected an object, such as { url, key }");
  const { env } = process;
  const { url, key, onOutage = "raise", timeoutMs = 15_000, buffer = 100_000, caCert, logger, ...unknown } = options;
  for (const name of Object.keys(unknown)) throw invalid(name, "there is no such option");
  const bearer = (key ?? env.PINION_KEY ?? "").trim();
  if (!/^[ -~]+$/.test(bearer)) {
    throw invalid("key", "give an API key, or set PINION_KEY; a local server's is in pinion-data/admin.key");
  }
  if (!["raise", "wait", "primary"].includes(onOutage))
    throw invalid("onOutage", 'expected "raise", "wait" or "primary"');
  if (!(timeoutMs > 0 && timeoutMs <= LONGEST_TIMER_MS))
    throw invalid("timeoutMs", `expected 1 to ${LONGEST_TIMER_MS}`);
  if (!(buffer >= 1)) throw invalid("buffer", "expected 1 or more");
  const urls = nodeUrls(url ?? (env.PINION_URL || "http://127.0.0.1:7420"));
  const warn = (message: string) => (logger ?? console).warn(`pinion: ${message}`);
  return { urls, key: bearer, onOutage, timeoutMs, buffer, ca: authorities(caCert ?? env.PINION_CA_CERT), warn };
}

function nodeUrls(given: string | readonly string[]): string[] {
  const texts = (typeof given === "string" ? given.split(",") : given).map((text) => text.trim()).filter(Boolean);
  const urls = texts.map((text) => (text.includes("://") ? text : `http://${text}`).replace(/\/+$/, ""));
  if (urls.length === 0 || !urls.every((url) => URL.canParse(url) && /^https?:\/\/[^?#@]+$/.test(url))) {
    throw invalid("url", "expected one or more nodes' URLs, such as http://127.0.0.1:7420");
  }
  return urls;
}

function authorities(file: string | undefined): string | undefined {
  if (!file) return undefined;
  let text;
  try {
    text = readFileSync(file, "utf8");
  } catch (error) {
    throw invalid("caCert", `cannot read ${file}: ${error}`);
  }
  if (!text.includes("-----BEGIN CERTIFICATE-----")) throw invalid("caCert", `${file} holds no certificate in PEM`);
  return text;
}
