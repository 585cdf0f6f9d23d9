// A real server for each test, and a page on which any script error or request to elsewhere fails it.

import { test as base, expect } from "@playwright/test";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

const KEY = "the-admin-key-of-the-tests";
export const SUPPORT = "/host/pinion/agents/support";

export class Host {
  url = "http://127.0.0.1:0";
  batches = 0;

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
    ];
    this.process = spawn(process.env.PINION_BINARY, ["serve", ...flags], {
      env: { PINION_ADMIN_KEY: KEY },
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

  async call(path, body, method = body ? "POST" : "GET") {
    const answer = await fetch(this.url + path, {
      method,
      body: JSON.stringify(body),
      headers: { authorization: `Bearer ${KEY}` },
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

  async keyFor(role) {
    return (await this.call("/host/pinion/keys", { principal: role, roles: [role] })).key;
  }

  /** Pins runs and reports them, as a fleet does. */
  async work(count, fails) {
    const asked = Array.from({ length: count }, (_, index) => ({
      agent: "support",
      runKey: `${this.batches}-${index}`,
    }));
    this.batches++;
    const { pins } = await this.call("/host/pinion/pins", { pins: asked });
    const outcomes = pins.map((pin, index) => ({
      runId: pin.runId,
      status: fails(pin, index) ? "failed" : "completed",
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
  host: async ({ page }, use) => {
    const [host, faults] = [new Host(), []];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (message) => /Content Security Policy/i.test(message.text()) && faults.push(message.text()));
    page.on("request", (request) => request.url().startsWith(host.url) || faults.push(request.url()));
    try {
      await host.start();
      await use(host);
    } finally {
      await host.remove();
    }
    expect(faults).toEqual([]);
  },
});
