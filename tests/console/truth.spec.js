// A page does not look healthier than things are, and hides nothing.

import { expect } from "@playwright/test";
import { execFileSync } from "node:child_process";

import { KEY, SUPPORT, confirm, open, test } from "./host.js";

test("the loss of the leader, and then of the quorum, shows on every page", async ({ page, newCluster }) => {
  const [leader, second, last] = await newCluster();
  await last.signIn(page, "cluster");
  await expect(page.getByText("Every node answers")).toBeVisible();
  await expect(page.locator("td[data-label=Format]")).toHaveText(["up to 2", "up to 2", "up to 2"]);
  await leader.kill();
  await expect(page.getByRole("row", { name: leader.url })).toContainText("not answering");
  await page.getByRole("link", { name: "Agents" }).click();
  await expect(page.locator("#health")).toContainText("1 of 3 nodes not answering");

  await second.kill();
  await page.reload();
  await expect(page.locator("#health")).toContainText("No quorum: only 1 of 3");
  await page.getByRole("link", { name: "See the nodes" }).click();
  await page.reload();
  await expect(page.getByRole("alert")).toContainText("No quorum");
  await expect(page.locator("td[data-label=Role] .good")).toHaveCount(0);
});

test("a run with no later event is no outage, and is found by its id, key or session", async ({ page, host }) => {
  await host.deploy("1.0.0", 100);
  const { pins } = await host.call("/host/pinion/pins", {
    pins: [{ agent: "support", runKey: "order/7", sessionKey: "chat 9" }],
  });
  await host.signIn(page, `runs/${pins[0].runId}?cursor=2`);
  await expect(page.getByText("There is no later event yet")).toBeVisible();
  await expect(page.locator("#notice")).toBeEmpty();
  for (const [sought, by] of [
    [pins[0].runId, "id"],
    ["order/7", "run key"],
    [" chat 9 ", "session"],
  ]) {
    await page.getByLabel("Find a run").fill(sought);
    await page.keyboard.press("Enter");
    await expect(page.getByRole("row", { name: pins[0].runId }).locator("[data-label='Found by']")).toHaveText(by);
  }
  await page.getByLabel("Find a run").fill("abc");
  await page.keyboard.press("Enter");
  await expect(page.getByText("No run that is kept has this id or key")).toBeVisible();
  await page.goto(`${host.url}/console/agents/support`);
  await expect(page.getByText("1 open run, 1 live session")).toBeVisible();
});

test("a paused canary has no share, and skipped steps and a demotion are called that", async ({ page, host }) => {
  await host.rollOut([10, 30, 50]);
  await host.move("2.0.0", "pause");
  await host.signIn(page);
  await expect(page.locator(".lane")).toContainText(/100% 1.0.0.*0% 2.0.0 · paused/);
  await expect(page.locator("rect.canary")).toHaveAttribute("width", "0%");

  await host.call(`${SUPPORT}/rollouts/current/promote`, { full: true });
  await page.getByRole("link", { name: "Rollout of 2.0.0" }).click();
  await expect(page.locator(".steps li")).toHaveText([
    "10%advanced by hand",
    "30%skipped",
    "50%skipped",
    "100%reached",
  ]);
  await expect(page.getByText("Side by side")).toBeVisible();
  await host.move("2.0.0", "rollback");
  await expect(page.locator(".heading .badge")).toHaveText("demoted");
  await expect(page.getByText("Side by side")).toBeHidden();
  await page.getByRole("link", { name: "Agents" }).click();
  await expect(page.getByRole("row", { name: "support" })).toContainText("demoted");
});

test("a running rollout is not hidden behind later ones that have ended", async ({ page, host }) => {
  await host.rollOut([10]);
  await host.move("1.0.0", "adjust-canary", { channel: "beta", canaryPercent: 100 });
  for (let minor = 0; minor < 6; minor++) {
    await host.call(`${SUPPORT}/versions`, { version: `3.${minor}.0` });
    await host.move(`3.${minor}.0`, "promote", { toState: "staged" });
    await host.call(`${SUPPORT}/rollouts`, { version: `3.${minor}.0`, channel: "beta" });
    await host.call(`${SUPPORT}/rollouts/current/abort`, { channel: "beta" });
  }
  await host.signIn(page);
  await expect(page.getByText("Rollout of 2.0.0 running")).toBeVisible();
  await page.getByRole("link", { name: "support" }).click();
  await expect(page.locator("section", { hasText: "Rollouts" }).locator("tbody tr").first()).toContainText(
    "2.0.0 running",
  );
});

test("a rollout shows each side's amounts with their evidence, and its errors with their runs", async ({
  page,
  host,
}) => {
  await host.rollOut([50], { metrics: [{ name: "tokens", maxRatio: 1.5 }] });
  const told = ({ version }, index) => ({
    metrics: { tokens: version === "2.0.0" ? 900 : 800, cost: 0.002, grade: 0.9, firstByteMs: 250 },
    ...(index < 8 && { error: { code: "rate_limit", message: "Slow down" } }),
  });
  const isCharted = async () => {
    await host.work(100, (_, index) => index < 8, told);
    const { points } = await host.call(`${SUPPORT}/rollouts/current/trend`);
    return points.some(({ means }) => means?.canary.tokens);
  };
  await expect.poll(isCharted).toBe(true);
  await host.signIn(page, "agents/support/rollouts/current");
  await expect(page.getByRole("row", { name: /^Tokens/ })).toContainText(/900.*800/);
  await expect(page.getByRole("row", { name: /^First byte/ })).toContainText(/250 ms.*250 ms.*not judged/);
  await expect(page.locator("section", { hasText: "Tokens, mean so far" })).toContainText(/2.0.0: 900.*1.0.0: 800/);
  for (const title of ["Tokens, on the way to a verdict", "Cost, sampled", "Grade, sampled"]) {
    await expect(page.getByRole("img", { name: title })).toBeVisible();
  }
  const errors = page.locator("section", { hasText: "Commonest errors of 2.0.0" });
  await expect(errors).toContainText("Slow down");
  await errors.getByRole("link").first().click();
  await expect(page.getByText("rate_limit: Slow down")).toBeVisible();
});

test("shadow and cohort steps are named", async ({ page, host }) => {
  await host.deploy("1.0.0", 100);
  await host.deploy("2.0.0", 0);
  await host.call(`${SUPPORT}/policy`, { cohorts: { staff: ["staff-*"] } }, "PUT");
  const steps = [{ percent: 100, cohort: "staff", holdMs: 3_600_000 }, { percent: 20, shadow: true }, { percent: 5 }];
  await host.call(`${SUPPORT}/rollouts`, { version: "2.0.0", steps });
  await host.signIn(page, "agents/support/rollouts/current");
  await expect(page.locator(".steps b")).toHaveText(["100% of staff", "shadow 20%", "5%", "100%"]);
  await expect(page.getByText(/Waiting for the step's hold time.*About .* to go/)).toBeVisible();
  await open(page, "Promote the rollout", "from 100% of staff to shadow 20%");
});

test("every gate and every proposed version can be reached and decided", async ({ page, host }) => {
  const gate = (id) => ({
    id,
    typeId: "core.approvalGate",
    config: { title: `Ask ${id}`, description: "Refund the order?" },
  });
  await host.call("/host/pinion/workflows/refund", { nodes: [gate("legal"), gate("money")] }, "PUT");
  for (let order = 0; order < 26; order++)
    await host.call("/v1/runs", { workflowId: "refund", inputs: { order: `order-${order}` } });
  await host.call(`${SUPPORT}/versions`, { version: "1.0.0" });
  await host.call(`${SUPPORT}/versions/1.0.0/propose`, {});
  await host.signIn(page, "approvals", await host.keyFor("approver"));
  await confirm(page, "Approve support 1.0.0", "counts when 1.0.0 is deployed");
  await expect(page.getByText("Proposed versions")).toHaveCount(0);
  await expect(page.getByRole("button", { name: "Approve refund" })).toHaveCount(50);

  await page.getByRole("link", { name: "More are waiting" }).click();
  await expect(page.getByRole("button", { name: "Approve refund" })).toHaveCount(2);
  await confirm(page, "Approve refund at money", /This decides money.*Refund the order\?.*order-25/s);
  await expect(page.getByRole("button", { name: "Approve refund" })).toHaveCount(1);
  await confirm(page, "Approve refund at legal", "the run ends as completed");
  await expect(page.getByText("None of these runs waits")).toBeVisible();
});

test("a rare status is found behind more runs than one page looks through", async ({ page, host }) => {
  await host.deploy("1.0.0", 100);
  const [failed] = await host.work(1, () => true);
  for (let batch = 0; batch < 3; batch++) {
    const pins = Array.from({ length: 7_000 }, (_, index) => ({ agent: "support", runKey: `later-${batch}-${index}` }));
    await host.call("/host/pinion/pins", { pins });
  }
  expect(await host.call("/v1/runs?status=failed")).toMatchObject({ runs: [], nextCursor: expect.any(String) });
  await host.signIn(page, "runs?status=failed");
  await expect(page.getByRole("link", { name: failed.runId })).toBeVisible();
});

test("the audit log is filtered by time, action and outcome, and a bad filter leaves the form", async ({
  page,
  host,
}) => {
  await host.deploy("1.0.0", 100);
  await expect(
    host.call(`${SUPPORT}/versions`, { version: "2.0.0" }, "POST", await host.keyFor("viewer")),
  ).rejects.toThrow();
  await host.signIn(page, "audit?principal=not%20one");
  await expect(page.getByRole("alert")).toContainText("principal");
  const filter = async (values) => {
    for (const [label, value] of Object.entries(values)) await page.getByLabel(label, { exact: true }).fill(value);
    await page.getByRole("button", { name: "Filter" }).click();
  };
  await filter({ Principal: "", "Action starts with": "agent.publish", From: "2020-01-01T00:00" });
  await expect(page.locator("td[data-label=Who]")).toHaveText(["admin"]);
  await filter({ To: "2020-01-02T00:00" });
  await expect(page.getByText("No entry matches")).toBeVisible();
  await page.getByLabel("Outcome").selectOption("denied");
  await filter({ "Action starts with": "", To: "" });
  await expect(page.locator("td[data-label=Who]")).toHaveText(["viewer"]);
});

test("a suggested command works as it is copied", async ({ page, context, host }) => {
  await context.grantPermissions(["clipboard-read", "clipboard-write"]);
  await host.signIn(page);
  await page.getByRole("button", { name: "Copy pinion publish" }).click();
  await expect(page.locator("#notice")).toContainText("Copied");
  const [, ...words] = (await page.evaluate(() => navigator.clipboard.readText())).split(" ");
  execFileSync(process.env.PINION_BINARY, words, { env: { PINION_KEY: KEY } });
  await expect(page.getByRole("link", { name: "support" })).toBeVisible();
});

test("the owner of a fork reaches both it and the agent that it came from", async ({ page, host }) => {
  await host.deploy("1.0.0", 100);
  const author = await host.keyFor("author");
  await host.call(`${SUPPORT}/fork`, {}, "POST", author);
  await host.signIn(page, "", author);
  await page.getByRole("link", { name: "author:support" }).click();
  await expect(page.getByRole("heading", { level: 1 })).toHaveText("author:support");
  await page.getByText("forked from").getByRole("link").click();
  await expect(page.getByRole("heading", { level: 1 })).toHaveText("support");
});
