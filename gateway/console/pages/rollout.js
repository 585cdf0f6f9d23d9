import { ask, path, search } from "../api.js";
import { chart } from "../chart.js";
import { button } from "../confirm.js";
import { h } from "../dom.js";
import { agentLink, badge, card, count, duration, facts, heading, link, time } from "../parts.js";

const RATES = { failure: "Failure rate", latency: "Runs over the time limit", score: "Runs under the score" };
const percent = (/** @type {number} */ value) => `${Number(value.toFixed(1))}%`;
const hasEnded = (/** @type {Api["Rollout"]} */ { status }) => ["promoted", "rolled-back", "aborted"].includes(status);
/** Evidence multiplies, so its way to the bar is measured in logarithms. */
const nearness = (/** @type {Api["Evidence"]} */ { value, bar }) =>
  100 * Math.min(1, Math.max(0, Math.log(value) / Math.log(bar)));

/** @type {Page} */
export async function rollout([agent, id]) {
  const url = path`/host/pinion/agents/${agent}/rollouts/${id}`;
  /** @type {[Api["Rollout"], Api["Trend"]]} */
  const [now, trend] = await Promise.all([ask(url), ask(`${url}/trend`)]);
  const title = `${now.agentId} ${now.version}`;
  const runs = (/** @type {string} */ version, /** @type {number} */ started) =>
    link(`/console/runs${search({ agentId: agent, version })}`, `${count(started)} runs of ${version}`);
  const about = facts({
    Agent: [agentLink(now.agentId), ` on ${now.channel}`],
    Canary: runs(now.version, now.started.canary),
    Primary: runs(now.primary, now.started.primary),
    Started: [time(now.startedAt), ` by ${now.startedBy}`],
    Ended: time(now.endedAt),
    Approval: now.approvalRunId && link("/console/approvals", "Its next step waits for votes"),
  });
  const body = [
    heading(title, badge(now.status), !hasEnded(now) && actions(now)),
    card("", steps(now), h("p", {}, now.summary)),
    h("div.grid", {}, charts(now, trend)),
    card("", about),
  ];
  return { title: `Rollout of ${title}`, body };
}

/** @param {Api["Step"]} step */
const isTrial = ({ shadow, cohort }) => Boolean(shadow || cohort);
/** @param {Api["Step"]} step */
const stepName = ({ percent, shadow, cohort }) =>
  shadow ? `shadow ${percent}%` : cohort ? `${percent}% of ${cohort}` : `${percent}%`;

/** @param {Api["Rollout"]} now @returns {Api["Step"][]} */
function allSteps({ plan: { steps = [] } }) {
  const last = steps.at(-1);
  return last?.percent === 100 && !isTrial(last) ? steps : [...steps, { percent: 100, holdMs: 0, manual: false }];
}

/** @param {Api["Rollout"]} now */
function steps(now) {
  const all = allSteps(now).map((step, index) => {
    const plan = [step.holdMs && `hold ${duration(step.holdMs)}`, step.manual && "manual"].filter(Boolean).join(", ");
    const current = hasEnded(now) ? ["bad", "stopped"] : ["canary", now.status];
    const isPassed = index < now.step || now.status === "promoted";
    const [tone, note] = isPassed ? ["good", "passed"] : index === now.step ? current : ["faint", plan];
    return h(`li.${tone}`, { "aria-current": index === now.step && "step" }, h("b", {}, stepName(step)), note);
  });
  return h("ol.steps", { "aria-label": "Steps" }, all);
}

/** @param {Api["Rollout"]} now @param {Api["Trend"]} trend */
function charts(now, { points }) {
  const times = points.map(({ at }) => Date.parse(at) - Date.parse(now.startedAt));
  /** @param {(point: Api["TrendPoint"], side: "canary" | "primary") => number | null | undefined} of */
  const sides = (of) => [
    { label: now.version, tone: "canary", values: points.map((point) => of(point, "canary")) },
    { label: now.primary, tone: "primary", values: points.map((point) => of(point, "primary")) },
  ];
  const rate = (/** @type {Api["Judged"]} */ { runs, bad }) => (runs ? (100 * bad) / runs : null);
  const evidence = [
    {
      label: "rollback",
      tone: "bad",
      values: points.map(({ metrics }) => Math.max(...metrics.map((each) => nearness(each.rollback)))),
    },
    {
      label: "next step",
      tone: "good",
      values: points.map(({ metrics }) => Math.min(...metrics.map((each) => nearness(each.advance)))),
    },
  ];
  return [
    now.metrics.map(({ metric }, index) =>
      chart(
        RATES[metric],
        times,
        sides(({ metrics }, side) => rate(metrics[index][side])),
        percent,
      ),
    ),
    chart(
      "Median run time, sampled",
      times,
      sides(({ medianMs }, side) => medianMs[side]),
      duration,
    ),
    chart("Evidence, on the way to a verdict", times, evidence, percent, 100),
  ];
}

/** @param {Api["Rollout"]} now */
function actions(now) {
  const { agentId, rolloutId, version, primary, channel, status, percent } = now;
  const steer = (/** @type {string} */ verb) => ({
    subject: `the rollout of ${version}`,
    url: path`/host/pinion/agents/${agentId}/rollouts/${rolloutId}/${verb}`,
    body: (/** @type {object} */ fields) => fields,
  });
  const [current, ...later] = allSteps(now).slice(now.step);
  const at = current && isTrial(current) ? stepName(current) : `${percent}%`;
  const next = later.find((step) => isTrial(current) || step.percent > percent);
  return [
    ["paused", "frozen"].includes(status)
      ? button({
          ...steer("resume"),
          label: "Resume",
          scope: "deploy:promote",
          effect: `${version} advances again as its evidence allows.`,
        })
      : button({
          ...steer("pause"),
          label: "Pause",
          scope: "deploy:pause",
          effect: `${version} stays at ${at}. Pinion can still withdraw it.`,
        }),
    button({
      ...steer("promote"),
      label: "Promote",
      scope: "deploy:promote",
      effect: `${version} goes from ${at} to ${next ? stepName(next) : "100%"} of ${channel} now, whatever the evidence.`,
    }),
    button({
      ...steer("abort"),
      label: "Roll back",
      scope: "deploy:rollback",
      isFinal: true,
      effect: `${version} is withdrawn for good, and its new runs go to ${primary}. Open runs keep it.`,
    }),
  ];
}
