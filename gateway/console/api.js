// The same API as every other client's. The key goes in a header and never in a cookie, so no other site can use it.

const KEY = "pinion.key";
/** Longer than a node waits for a leader, so that its own words for that arrive first. */
const PATIENCE_MS = 15_000;

/** The node's URL, with any path under which a reverse proxy serves it. */
export const ROOT = new URL("..", import.meta.url).href.replace(/\/$/, "");
export const PREFIX = new URL(`${ROOT}/`).pathname.replace(/\/$/, "");

export class Refusal extends Error {
  /** @param {number} status 0 if no answer came. @param {string} message @param {Record<string, unknown>} [details] */
  constructor(status, message, details) {
    super(message);
    this.status = status;
    this.details = details;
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

/** Answers give the agents of `system` by their bare names, which in a request mean the caller's own fork first.
 * @param {string} id */
export const exact = (id) => (id.includes(":") ? id : `system:${id}`);
export const agentUrl = (/** @type {string} */ id) => path`/host/pinion/agents/${exact(id)}`;

/** Keeps the digits of an integer that a number cannot hold, where the browser can.
 * @param {string} _ @param {unknown} value @param {{source?: string}} [context] */
function keepDigits(_, value, context) {
  const { rawJSON } = /** @type {{rawJSON?: (text: string) => unknown}} */ (JSON);
  return rawJSON && context?.source && /^-?\d{16,}$/.test(context.source) && !Number.isSafeInteger(value)
    ? rawJSON(context.source)
    : value;
}

/** @template T @param {string} url @param {object} [body] Makes it a POST. @param {Record<string, string>} [headers]
 * @returns {Promise<T>} */
export async function ask(url, body, headers) {
  if (!/^[ -~]+$/.test(session.key() ?? "")) throw new Refusal(401, "a key has only plain letters, digits and signs");
  let response, answer;
  try {
    response = await fetch(ROOT + url, {
      method: body ? "POST" : "GET",
      headers: { authorization: `Bearer ${session.key()}`, ...headers },
      body: body && JSON.stringify(body),
      cache: "no-store",
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    answer = JSON.parse(await response.text(), keepDigits);
  } catch {
    throw new Refusal(0, "the server cannot be reached");
  }
  if (!response.ok) throw new Refusal(response.status, answer.message, answer.details);
  return answer;
}
