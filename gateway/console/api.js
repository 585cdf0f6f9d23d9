// The same API as every other client's. The key goes in a header and never in a cookie, so no other site can use it.

const KEY = "pinion.key";
const PATIENCE_MS = 10_000;

export class Refusal extends Error {
  /** @param {number} status 0 if no answer came. @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }

  get isOutage() {
    return this.status === 0 || this.status === 429 || this.status > 501;
  }
}

export const session = {
  /** @type {Api["Identity"] | undefined} */
  identity: undefined,
  key: () => sessionStorage.getItem(KEY),
  /** @param {string} [key] None signs out. */
  use(key) {
    this.identity = undefined;
    if (key) sessionStorage.setItem(KEY, key);
    else sessionStorage.removeItem(KEY);
  },
};

/** Fills a path in, with each value escaped. @param {TemplateStringsArray} parts @param {unknown[]} values */
export function path(parts, ...values) {
  return String.raw(parts, ...values.map((value) => encodeURIComponent(String(value))));
}

/** @param {Record<string, string | number | null | undefined>} fields Empty ones are left out. */
export function search(fields) {
  const given = Object.entries(fields).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

/** @template T @param {string} url @param {object} [body] Makes it a POST. @returns {Promise<T>} */
export async function ask(url, body) {
  if (!/^[ -~]+$/.test(session.key() ?? "")) throw new Refusal(401, "a key has only plain letters, digits and signs");
  let response, answer;
  try {
    response = await fetch(url, {
      method: body ? "POST" : "GET",
      headers: { authorization: `Bearer ${session.key()}` },
      body: body && JSON.stringify(body),
      cache: "no-store",
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    answer = await response.json();
  } catch {
    throw new Refusal(0, body ? "no answer came; check whether it took effect" : "the server cannot be reached");
  }
  if (!response.ok) throw new Refusal(response.status, answer.message);
  return answer;
}
