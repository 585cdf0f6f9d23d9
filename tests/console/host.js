// A real server for each test, and a page on which any script error or request to elsewhere fails it.

import { test as base, expect } from "@playwright/test";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";

export const KEY = "the-admin-key-of-the-tests";
export const SUPPORT = "/host/pinion/agents/support";

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** Opens a change's dialog, waits for its preview, and confirms it. */
export async function confirm(page, name, effect) {
  await open(page, name, effect);
  await proceed(page).click();
}

export async function open(page, name, effect) {
  await page.getByRole("button", { name }).click();
  await expect(page.getByRole("dialog")).toContainText(effect);
}

export const proceed = (page) => page.getByRole("dialog").getByRole("button").last();

export class Host {
  url = "http://127.0.0.1:0";
  batches = 0;

  constructor(...flags) {
    this.flags = flags;
  }

  async start() {
    this.folder ??= await mkdtemp(join(tmpdir(), "pinion-"));
    const flags = [
      "--data",
      this.folder,
      "--listen",
      this.url.slice("http://".length),
      "--seed",
      "1",
      "--min-free-disk",
      "1MiB",
      ...this.flags,
    ];
    this.process = spawn(process.env.PINION_BINARY, ["serve", ...flags], {
      env: { PINION_ADMIN_KEY: KEY, PINION_CLUSTER_SECRET: KEY },
      stdio: ["ignore", "pipe", "ignore"],
    });
    const [said] = await once(this.process.stdout, "data");
    this.url = /The console is at (\S+)\/console/.exec(said)[1];
    await expect.poll(async () => (await fetch(`${this.url}/readyz`)).status).toBe(200);
  }

  async kill() {
    if (this.process.kill("SIGKILL")) await once(this.process, "exit");
  }

  async remove() {
    await this.kill();
    await rm(this.folder, { recursive: true });
  }

  async call(path, body, method = body ? "POST" : "GET", key = KEY) {
    const answer = await fetch(this.url + path, {
      method,
      body: JSON.stringify(body),
      headers: { authorization: `Bearer ${key}` },
    });
    const text = await answer.text();
    expect(answer.ok, text).toBe(true);
    return text && JSON.parse(text);
  }

  async deploy(version, canaryPercent, { agent = SUPPORT, endpoint, reason } = {}) {
    await this.call(`${agent}/versions`, { version, endpoint });
    await this.call(`${agent}/transitions`, {
      version,
      transition: "promote",
      toState: "active",
      canaryPercent,
      reason,
    });
  }

  move(version, transition, rest) {
    return this.call(`${SUPPORT}/transitions`, { version, transition, ...rest });
  }

  /** 2.0.0 over 1.0.0. Each step is a percentage, and lasts for ten minutes. */
  async rollOut(percents, plan) {
    await this.deploy("1.0.0", 100);
    await this.deploy("2.0.0", 0);
    const steps = percents.map((percent) => ({ percent, holdMs: 600_000 }));
    return this.call(`${SUPPORT}/rollouts`, { version: "2.0.0", steps, ...plan });
  }

  async stable() {
    return (await this.call(SUPPORT)).channels.stable;
  }

  async keyFor(...roles) {
    return (await this.call("/host/pinion/keys", { principal: roles[0], roles })).key;
  }

  /** Pins runs and reports them, as a fleet does. */
  async work(count, fails, more = () => ({})) {
    const asked = Array.from({ length: count }, (_, index) => ({
      agent: "support",
      runKey: `${this.batches}-${index}`,
    }));
    this.batches++;
    const { pins } = await this.call("/host/pinion/pins", { pins: asked });
    const outcomes = pins.map((pin, index) => ({
      runId: pin.runId,
      status: fails(pin, index) ? "failed" : "completed",
      ...more(pin, index),
    }));
    await this.call("/host/pinion/outcomes", { outcomes });
    return pins;
  }

  async signIn(page, place = "", key = KEY) {
    await page.goto(`${this.url}/console/${place}`);
    await page.getByLabel("API key").fill(key);
    await page.keyboard.press("Enter");
    await expect(page.getByRole("button", { name: "Sign out" })).toBeVisible();
  }
}

export const test = base.extend({
  /** Makes a host that lasts as long as the test. */
  newHost: async ({ context }, use) => {
    const [hosts, faults] = [[], []];
    context.on("weberror", (error) => faults.push(error.error().message));
    context.on("console", (message) => /Content Security Policy/i.test(message.text()) && faults.push(message.text()));
    context.on("request", (request) => {
      const page = new URL(request.frame().url());
      if (!request.isNavigationRequest() && new URL(request.url()).origin !== page.origin) faults.push(request.url());
    });
    try {
      await use(async (...flags) => {
        const host = new Host(...flags);
        hosts.push(host);
        await host.start();
        return host;
      });
    } finally {
      await Promise.all(hosts.map((host) => host.remove()));
    }
    expect(faults).toEqual([]);
  },
  host: async ({ newHost }, use) => use(await newHost()),
  /** Makes three nodes, of which the first leads. */
  newCluster: async ({ newHost }, use) =>
    use(async (...flags) => {
      const peer = `127.0.0.1:${await freePort()}`;
      const nodes = [await newHost("--peer-listen", peer, "--bootstrap", ...flags)];
      while (nodes.length < 3) nodes.push(await newHost("--peer-listen", "127.0.0.1:0", "--join", peer, ...flags));
      const voters = async () =>
        (await nodes[0].call("/host/pinion/cluster")).nodes.filter(({ voter }) => voter).length;
      await expect.poll(voters).toBe(3);
      return nodes;
    }),
});
