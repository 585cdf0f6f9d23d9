// Requests to a cluster, with failover and backoff.

import http from "node:http";
import https from "node:https";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

import { isTransient, PinionError, RateLimitedError, refusal, unavailable, unexpected } from "./errors.js";
import type { Settings } from "./settings.js";

const CONNECT_MS = 2_000;
/** Under the time for which a node keeps an idle connection. */
const IDLE_MS = 20_000;
const FIRST_BACKOFF_MS = 25;
const LONGEST_BACKOFF_MS = 1_000;
const LONGEST_RETRY_AFTER_MS = 300_000;

export interface Request {
  path: string;
  body?: string;
  headers?: Record<string, string>;
  limitMs?: number;
}

interface Response {
  status: number;
  retryAfter: string | undefined;
  body: string;
}

export class Transport {
  readonly urls: string[];
  readonly attemptMs: number;
  preferred = 0;
  lastFailure: PinionError | undefined;
  isClosed = false;
  readonly #key: string;
  readonly #agents: { http: http.Agent; https: https.Agent };

  constructor({ urls, key, timeoutMs, ca }: Settings) {
    this.urls = urls;
    this.#key = key;
    // A node that hangs must leave time to ask another.
    this.attemptMs = Math.min(12_000, Math.max(1_000, timeoutMs / 3));
    const pooled = { keepAlive: true, timeout: IDLE_MS };
    this.#agents = { http: new http.Agent(pooled), https: new https.Agent({ ...pooled, ca }) };
  }

  /** It does not keep the process alive: whoever waits for it does. */
  request(url: string, { path, body, headers, limitMs = this.attemptMs }: Request): Promise<Response> {
    return new Promise((resolve, reject) => {
      const isSecure = url.startsWith("https:");
      const request = (isSecure ? https : http).request(`${url}/host/pinion${path}`, {
        method: body === undefined ? "GET" : "POST",
        agent: isSecure ? this.#agents.https : this.#agents.http,
        headers: { authorization: `Bearer ${this.#key}`, "content-type": "application/json", ...headers },
        timeout: limitMs,
      });
      request.on("socket", (socket) => {
        socket.unref();
        if (!socket.connecting) return;
        const late = setTimeout(() => request.destroy(new Error("it did not accept a connection in time")), CONNECT_MS);
        socket.once("connect", () => clearTimeout(late));
        late.unref();
      });
      request.on("timeout", () => request.destroy(new Error(`it did not answer in ${Math.round(limitMs)} ms`)));
      request.on("error", reject);
      request.on("response", (response) => {
        const head = { status: response.statusCode ?? 0, retryAfter: response.headers["retry-after"] };
        text(response).then((body) => resolve({ ...head, body }), reject);
      });
      request.end(body);
    });
  }

  close(): void {
    this.isClosed = true;
    Object.values(this.#agents).forEach((agent) => agent.destroy());
  }
}

export interface Node {
  index: number;
  url: string;
  notBefore: number;
  backoffMs: number;
}

/** Requests of one kind, which back off together. */
export class Lane {
  readonly #transport: Transport;
  readonly #nodes: Node[];

  constructor(transport: Transport) {
    this.#transport = transport;
    this.#nodes = transport.urls.map((url, index) => ({ index, url, notBefore: 0, backoffMs: FIRST_BACKOFF_MS }));
  }

  /** Waits until some node may be asked, and returns it. */
  async ready(): Promise<Node> {
    for (;;) {
      const [now, { preferred, isClosed }] = [performance.now(), this.#transport];
      if (isClosed) throw new PinionError("closed", "the client was closed");
      const inTurn = [...this.#nodes.slice(preferred), ...this.#nodes.slice(0, preferred)];
      const node = inTurn.find(({ notBefore }) => notBefore <= now);
      if (node) return node;
      await sleep(Math.min(...inTurn.map(({ notBefore }) => notBefore)) - now, undefined, { ref: false });
    }
  }

  /** Tries until it gets a lasting answer or the client is closed, so the caller must bound its own wait. */
  async insisting<T>(attempt: (node: Node) => Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await attempt(await this.ready());
      } catch (error) {
        if (!isTransient(error)) throw error;
      }
    }
  }

  read<T>(path: string): Promise<T> {
    return this.insisting((node) => this.attempt<T>(node, { path }));
  }

  async attempt<T>(node: Node, request: Request): Promise<T> {
    const transport = this.#transport;
    const [answer, askedMs] = await transport.request(node.url, request).then(
      (response) => [answerIn(node.url, response), retryAfterMs(response)] as const,
      (cause) => [unavailable(`cannot reach Pinion at ${node.url}: ${cause.message || cause.code}`), 0] as const,
    );
    if (answer instanceof PinionError && isTransient(answer)) {
      node.notBefore = performance.now() + Math.max(askedMs, node.backoffMs * (0.5 + Math.random()));
      node.backoffMs = Math.min(2 * node.backoffMs, LONGEST_BACKOFF_MS);
      [transport.preferred, transport.lastFailure] = [(node.index + 1) % this.#nodes.length, answer];
    } else {
      [node.backoffMs, transport.preferred, transport.lastFailure] = [FIRST_BACKOFF_MS, node.index, undefined];
    }
    if (answer instanceof PinionError) throw answer;
    return answer as T;
  }
}

/** Returns the answer, or its error. */
function answerIn(url: string, { status, body }: Response): object {
  let answer;
  try {
    answer = JSON.parse(body);
  } catch {
    answer = undefined;
  }
  if (status >= 200 && status < 300 && answer instanceof Object) return answer;
  // Otherwise it comes from something in between, such as a load balancer.
  const message = `${url} did not answer as Pinion does: its status was ${status}`;
  if (status === 429) return refusal(answer) ?? new RateLimitedError("rate_limited", message);
  return refusal(answer) ?? (status >= 500 ? unavailable(message) : unexpected(message));
}

function retryAfterMs({ retryAfter = "0" }: Response): number {
  const ms = /^\d+$/.test(retryAfter) ? 1_000 * Number(retryAfter) : Date.parse(retryAfter) - Date.now();
  return Math.min(ms || 0, LONGEST_RETRY_AFTER_MS);
}
