// A dialog does what it said, or nothing.

import { expect } from "@playwright/test";

import { SUPPORT, confirm, open, proceed, test } from "./host.js";

const ROLLOUT = "agents/support/rollouts/current";
const dialog = (page) => page.getByRole("dialog");

for (const [label, said, then] of [
  ["Promote", "goes from 30% to 50%", "ends at 100%"],
  ["Pause", "stays at 30%", "stays at 50%"],
]) {
  test(`${label} is refused once another person has moved the rollout, and says the new plan`, async ({
    page,
    context,
    host,
  }) => {
    await host.rollOut([30, 50]);
    const colleague = await context.newPage();
    await host.signIn(page, ROLLOUT);
    await host.signIn(colleague, ROLLOUT, await host.keyFor("deployer"));
    await open(page, `${label} the rollout`, said);
    await confirm(colleague, "Promote the rollout", "goes from 30% to 50%");
    await expect(colleague.locator("#notice")).toContainText("done");

    await proceed(page).click();
    await expect(dialog(page).getByRole("alert")).toContainText(/nothing was done.*50% to 2.0.0/);
    await expect(dialog(page)).toContainText(then);
    expect(await host.call(`${SUPPORT}/rollouts/current`)).toMatchObject({ status: "running", percent: 50 });
    await proceed(page).click();
    await expect(page.locator("#notice")).toContainText("done");
  });
}

test("a change whose answer is lost is made once, and a failure outlasts its dialog", async ({ page, host }) => {
  await host.rollOut([10, 30, 50]);
  await host.signIn(page, ROLLOUT);
  const lose = async (route) => route.fetch().then(() => route.abort());
  await page.route("**/pinion/agents/*/rollouts/*/promote", lose, { times: 1 });
  await confirm(page, "Promote the rollout", "from 10% to 30%");
  await expect(dialog(page)).toContainText("may or may not have been done");
  await proceed(page).click();
  await expect(page.locator("#notice")).toContainText("done.");
  expect((await host.stable()).canary.percent).toBe(30);

  await open(page, "Pause the rollout", "stays at 30%");
  await host.move("2.0.0", "rollback");
  await proceed(page).click();
  await expect(dialog(page).getByRole("alert")).toContainText("no such rollout under way");
  await page.keyboard.press("Escape");
  await expect(page.getByText("aborted").first()).toBeVisible();
  await expect(page.locator("#notice")).toContainText("no such rollout under way");
  await page.getByRole("button", { name: "Dismiss" }).click();
  await expect(page.locator("#notice .bad")).toHaveCount(0);
});

test("a paused version is rolled back, with who takes over each channel and a warning of the drained", async ({
  page,
  host,
}) => {
  await host.deploy("1.0.0", 100);
  await host.call(`${SUPPORT}/versions`, { version: "1.5.0" });
  await host.move("1.5.0", "promote", { toState: "active", channel: "beta" });
  await host.deploy("2.0.0", 100);
  await host.move("2.0.0", "adjust-canary", { channel: "beta", canaryPercent: 20 });
  await host.signIn(page, "agents/support");
  await open(page, "Pause support 2.0.0", "100% of new runs on stable will be refused");
  await expect(dialog(page)).toContainText("New runs on beta go 100% to 1.5.0");
  await proceed(page).click();
  await expect(page.getByText("100% refused")).toBeVisible();
  await open(page, "Roll back support 2.0.0", "New runs on stable go 100% to 1.0.0");
  await expect(dialog(page)).toContainText("1.0.0 is marked Drained, so its workers may be off");
  await proceed(page).click();
  await expect.poll(() => host.stable()).toEqual({ primary: "1.0.0" });
});

test("going on with a rollout says that it undoes a person's pause", async ({ page, host }) => {
  await host.rollOut([30, 50]);
  await host.call(
    `${SUPPORT}/transitions`,
    { version: "2.0.0", transition: "pause" },
    "POST",
    await host.keyFor("operator"),
  );
  await host.signIn(page, ROLLOUT);
  for (const label of ["Resume", "Promote"]) {
    await open(page, `${label} the rollout`, "2.0.0 itself was paused by operator, and this undoes that");
    await page.keyboard.press("Escape");
  }
});

test("an approver sees what changes, and is told when the promotion is then refused", async ({ page, host }) => {
  // It refuses every call, so the eval fails.
  const endpoint = { url: `${host.url}/healthz` };
  const publish = (version, prompt) =>
    host.call(`${SUPPORT}/versions`, { version, endpoint, config: { model: "m-1", prompt } });
  await publish("1.0.0", "Be kind.");
  await host.move("1.0.0", "promote", { toState: "active", channel: "stable" });
  await publish("2.0.0", "Be brief.");
  const suite = {
    suiteId: "core.pinion.evals.smoke",
    version: "1.0.0",
    modes: ["golden"],
    tasks: [{ taskId: "t", input: "a", expected: { kind: "golden", match: { strategy: "exact", value: "b" } } }],
  };
  await host.call(`/host/pinion/eval-suites/${suite.suiteId}`, suite, "PUT");
  await host.move("2.0.0", "promote");
  await host.call(`${SUPPORT}/versions/2.0.0/evals`, { evalSuiteRef: `${suite.suiteId}@1.0.0` });
  await expect.poll(async () => (await host.call(`${SUPPORT}/versions/2.0.0/evals`)).evals.length).toBe(1);
  await host.call(`${SUPPORT}/versions/2.0.0/evidence`, {
    gate: "resilience",
    passed: true,
    detail: "Survived the drill",
  });
  await host.call(`${SUPPORT}/policy`, { approvals: 1, blockers: ["incident"], forbidSelfApproval: true }, "PUT");
  const asker = await host.keyFor("deployer", "approver");
  const request = {
    version: "2.0.0",
    transition: "promote",
    toState: "active",
    channel: "stable",
    reason: "Shorter answers",
  };
  await host.call(`${SUPPORT}/transitions`, request, "POST", asker);
  await host.signIn(page, "approvals", asker);
  await open(page, "Approve support 2.0.0", "deployer asked for this");
  await expect(proceed(page)).toBeDisabled();
  await page.keyboard.press("Escape");

  await page.getByRole("button", { name: "Sign out" }).click();
  await host.signIn(page, "approvals", await host.keyFor("approver"));
  await open(page, "Approve support 2.0.0", "go 100% to 2.0.0");
  await expect(dialog(page)).toContainText(
    /Asked\s*deployer.*Shorter answers.*config.prompt\s*Be kind.\s*Be brief..*smoke@1.0.0\s*failed.*Survived the drill/,
  );
  await expect(dialog(page)).not.toContainText("m-1");
  await host.call(`${SUPPORT}/incidents`, { title: "Down", severity: "P1" });
  await proceed(page).click();
  await expect(dialog(page)).toContainText("The request will be refused");
  await proceed(page).click();
  await expect(page.locator("#notice .bad")).toContainText(/what it approved failed.*incident/);
  expect((await host.stable()).primary).toBe("1.0.0");
});

test("the button under the pointer or the focus stays the same one when the list changes", async ({ page, host }) => {
  await host.call("/host/pinion/policy", { approvals: 1 }, "PUT");
  for (const name of ["aaa", "bbb", "ccc", "ddd"])
    await host.deploy("1.0.0", 100, { agent: `/host/pinion/agents/${name}` });
  const reject = (name) => host.call(`/host/pinion/agents/${name}/versions/1.0.0/reject`, {});
  const button = (name) => page.getByRole("button", { name: `Approve ${name}` });
  await host.signIn(page, "approvals", await host.keyFor("approver"));
  await button("ccc").focus();
  await reject("aaa");
  await expect(button("aaa")).toHaveCount(0);
  await expect(button("ccc")).toBeFocused();

  await button("ccc").hover();
  const place = await button("ccc").boundingBox();
  await reject("bbb");
  await expect(page.locator("tr[inert]")).toContainText("bbb");
  expect(await button("ccc").boundingBox()).toEqual(place);
  await page.mouse.move(0, 0);
  await expect(page.locator("tbody tr")).toHaveCount(2);
});

test("a rollout is started from a draft with its forecast, and an incident resolved, by keyboard", async ({
  page,
  host,
}) => {
  await host.deploy("1.0.0", 100);
  await host.work(100, (_, index) => index === 0);
  await host.call(`${SUPPORT}/versions`, { version: "2.0.0" });
  await host.call(`${SUPPORT}/incidents`, { title: "Slow answers", severity: "P2" });
  await host.signIn(page, "agents/support");
  const press = async (control) => {
    await expect(control).toBeEnabled();
    for (let tabs = 0; !(await control.evaluate((element) => element === document.activeElement)); tabs++) {
      expect(tabs).toBeLessThan(60);
      await page.keyboard.press("Tab");
    }
    await page.keyboard.press("Enter");
  };
  for (const name of ["Resolve the P2 incident", "Stage support 2.0.0"]) {
    await press(page.getByRole("button", { name }));
    await press(proceed(page));
    await expect(page.getByRole("button", { name })).toHaveCount(0);
  }
  expect((await host.call("/host/pinion/incidents?open=true")).incidents).toEqual([]);

  await press(page.getByRole("button", { name: "Start rollout of support 2.0.0" }));
  await page.getByLabel("Steps").fill("50:soon");
  await expect(dialog(page).getByRole("alert")).toContainText("is no step");
  await page.getByLabel("Steps").fill("50:10m");
  await expect(dialog(page)).toContainText(/starts at 50%.*Simulated from 100 runs.*fails [\d.]+% of its runs: in/);
  await press(proceed(page));
  await press(page.getByRole("link", { name: "Rollout of 2.0.0" }));
  await expect(page.getByText(/Waiting for .* since/)).toBeVisible();
  expect((await host.call(`${SUPPORT}/rollouts/current`)).plan.steps).toEqual([{ percent: 50, holdMs: 600_000 }]);
});
