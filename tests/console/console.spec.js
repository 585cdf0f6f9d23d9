import { expect } from "@playwright/test";
import axe from "axe-core";
import { once } from "node:events";
import { createServer } from "node:http";

import { SUPPORT, confirm, open, proceed, test } from "./host.js";

const MARKUP = "<img src=x onerror=alert(1)>";

test("a wrong key is refused, and a right one lasts until signing out", async ({ page, host }) => {
  await page.goto(host.url);
  await page.getByLabel("API key").fill("wrong");
  await page.keyboard.press("Enter");
  await expect(page.getByRole("alert")).toContainText("That key does not work");
  await host.signIn(page);
  await page.reload();
  await expect(page.getByText("pinion publish support")).toBeVisible();
  expect(await page.context().cookies()).toEqual([]);
  await page.getByRole("button", { name: "Sign out" }).click();
  await expect(page.getByLabel("API key")).toBeVisible();
});

test("a bad rollout is withdrawn while it is watched", async ({ page, host }) => {
  await host.deploy("1.0.0", 100);
  await host.deploy("2.0.0", 0);
  await host.call(`${SUPPORT}/rollouts`, { version: "2.0.0", steps: [{ percent: 50 }] });
  await host.signIn(page);
  await page.getByRole("link", { name: "Rollout of 2.0.0" }).click();
  await expect(page.getByText("2.0.0 has 50% of stable")).toBeVisible();
  await host.work(200, ({ version }) => version === "2.0.0");
  await expect(page.getByText("2.0.0 was withdrawn")).toBeVisible();
  const card = (title) => page.locator(`section[data-key="${title}"]`);
  await expect(card("Failure rate")).toContainText(/2.0.0: 100%.*1.0.0: 0%/);
  await expect(page.locator("section", { hasText: "Evidence" })).toContainText("rollback: 100%");
  await expect(page.locator("section", { hasText: "Median run time" })).toContainText(/2.0.0: [\d.]+ m?s/);
});

test("an approver releases a canary, and an admin adjusts it and rolls it back by keyboard", async ({ page, host }) => {
  await host.deploy("1.0.0", 100);
  await host.call(`${SUPPORT}/policy`, { approvals: 1 }, "PUT");
  await host.deploy("2.0.0", 10);
  const stable = async () => (await host.call(SUPPORT)).channels.stable;
  await host.signIn(page, "approvals", await host.keyFor("approver"));
  await confirm(page, "Approve support 2.0.0", "10% to 2.0.0");
  await expect(page.getByText("No release waits")).toBeVisible();
  expect((await stable()).canary).toEqual({ version: "2.0.0", percent: 10 });

  await page.getByRole("button", { name: "Sign out" }).click();
  await host.signIn(page, "agents/support");
  await page.getByRole("button", { name: "Adjust support 2.0.0" }).click();
  await page.getByLabel("Share, in percent").fill("30");
  await expect(page.getByRole("dialog")).toContainText("go 30% to 2.0.0 and 70% to 1.0.0, instead of 10% to 2.0.0");
  await page.keyboard.press("Enter");
  await expect(page.getByText("30% 2.0.0")).toBeVisible();
  await page.getByRole("button", { name: "Roll back support 2.0.0" }).press("Enter");
  await page.keyboard.press("Escape");
  expect((await stable()).canary.percent).toBe(30);
  await page.keyboard.press("Enter");
  await expect(page.getByRole("dialog")).toContainText(/withdrawn for good.*go 100% to 1.0.0/);
  await page.keyboard.type("too slow\n");
  await expect(page.getByRole("row", { name: /rollback 2.0.0.*too slow/ })).toBeVisible();
  expect(await stable()).toEqual({ primary: "1.0.0" });
});

test("a viewer is refused, by the page and by the server", async ({ page, host }) => {
  await host.deploy("1.0.0", 100);
  await host.deploy("2.0.0", 10);
  await host.signIn(page, "agents/support", await host.keyFor("viewer"));
  const rollBack = page.getByRole("button", { name: "Roll back support 2.0.0" });
  await expect(rollBack).toBeDisabled();
  await rollBack.evaluate((button) => button.onclick());
  await expect(proceed(page)).toBeDisabled();
  await expect(page.getByRole("dialog").getByRole("alert")).toContainText("deploy:rollback");
  expect((await host.call(SUPPORT)).channels.stable.canary.percent).toBe(10);
});

test("it says when the server is gone, and recovers by itself", async ({ page, host }) => {
  await host.signIn(page);
  await page.getByLabel("Id contains").fill("half typed");
  await host.kill();
  await expect(page.locator("#notice")).toContainText("the server cannot be reached");
  await host.start();
  await host.deploy("1.0.0", 100);
  await expect(page.getByRole("link", { name: "support" })).toBeVisible();
  await expect(page.locator("#notice")).toBeEmpty();
  await expect(page.getByLabel("Id contains")).toHaveValue("half typed");
});

test("a run from another host shows its parent there, and markup stays text", async ({ page, host, newHost }) => {
  const agent = createServer((_, response) => response.end(JSON.stringify({ said: MARKUP }))).listen(0, "127.0.0.1");
  await once(agent, "listening");
  await host.deploy("1.0.0", 100, {
    endpoint: { url: `http://127.0.0.1:${agent.address().port}/` },
    reason: `${MARKUP}\x1b[31m`,
  });
  const caller = await newHost();
  try {
    await caller.call(
      "/host/pinion/credentials/peer",
      { value: await host.keyFor("runner"), urlPrefix: host.url },
      "PUT",
    );
    await caller.deploy("1.0.0", 100, {
      endpoint: { url: `${host.url}/v1/mcp`, protocol: "mcp", tool: "support", credentialRef: "peer" },
    });
    const { runId } = await caller.call("/host/pinion/invoke", { agent: "support", input: {} });
    await host.signIn(page, "agents/support");
    await expect(page.getByText(`${MARKUP}\\u001b[31m`).first()).toBeVisible();
    await page.getByRole("link", { name: "Its runs" }).click();
    await page.getByRole("row", { name: "pinion-invoke" }).getByRole("link").first().click();
    await expect(page.getByRole("link", { name: runId })).toHaveAttribute(
      "href",
      `${caller.url}/console/runs/${runId}`,
    );
    await page.getByText("node.completed").click();
    await expect(page.locator("details[open]")).toContainText(MARKUP);
    await expect(page.locator("main img")).toHaveCount(0);
  } finally {
    agent.close();
  }
});

for (const [colorScheme, width] of [
  ["light", 1200],
  ["dark", 375],
]) {
  test(`every page fits and is accessible, ${colorScheme} and ${width} wide`, async ({ page, host }) => {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 700 });
    const inspect = async (name) => {
      await page.evaluate(axe.source);
      const { violations } = await page.evaluate(() => window.axe.run());
      expect(
        violations.filter(({ impact }) => ["serious", "critical"].includes(impact)),
        name,
      ).toEqual([]);
      expect(await page.evaluate(() => document.documentElement.scrollWidth), name).toBeLessThanOrEqual(width);
      if (process.env.SCREENSHOTS)
        await page.screenshot({ path: `${process.env.SCREENSHOTS}/${width}-${name}.png`, fullPage: true });
    };
    const billing = "/host/pinion/agents/billing";
    await host.deploy("1.0.0", 100);
    await host.deploy("2.0.0", 0);
    await host.call(`${SUPPORT}/rollouts`, {
      version: "2.0.0",
      steps: [
        { percent: 25, holdMs: 600_000 },
        { percent: 50, manual: true },
      ],
    });
    const [pin] = await host.work(
      400,
      (_, index) => index % 30 === 0,
      (_, index) => ({ metrics: { tokens: 700 + index, cost: 0.002 } }),
    );
    await host.call(`${SUPPORT}/incidents`, { title: "Answers are slow", severity: "P2" });
    await host.call(`${SUPPORT}/versions`, { version: "3.0.0" });
    await host.move("3.0.0", "promote");
    await host.deploy("1.0.0", 100, { agent: billing });
    await host.call(`${billing}/policy`, { approvals: 2 }, "PUT");
    await host.deploy("1.1.0", 10, { agent: billing, reason: "Cheaper model" });

    await page.goto(`${host.url}/console`);
    await expect(page.getByLabel("API key")).toBeFocused();
    await inspect("sign-in");
    await host.signIn(page);
    const places = {
      agents: "Agents",
      "agents/support/rollouts/current": "support 2.0.0",
      "runs?status=failed": "Runs",
      [`runs/${pin.runId}`]: pin.runId,
      [`search?q=${pin.runId}`]: "Search",
      approvals: "Approvals",
      audit: "Audit log",
      cluster: "Cluster",
      "agents/unknown": "cannot be shown",
      "agents/support": "support",
    };
    for (const [place, title] of Object.entries(places)) {
      await page.goto(`${host.url}/console/${place}`);
      await expect(page.getByRole("heading", { level: 1 })).toContainText(title);
      await inspect(place.replaceAll(/\W/g, "-"));
    }
    await open(page, "Adjust support 2.0.0", "No share");
    await inspect("dialog");
    await page.keyboard.press("Escape");
    await page.getByRole("button", { name: "Sign out" }).click();
    await host.signIn(page, "approvals", await host.keyFor("approver"));
    await open(page, "Approve billing 1.1.0", "Difference from 1.0.0");
    await inspect("approval");
  });
}
