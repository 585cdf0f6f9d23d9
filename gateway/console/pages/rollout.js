import { agentUrl, ask, path, search } from "../api.js";
import { button } from "../confirm.js";
import { h } from "../dom.js";
import { agentLink, badge, card, counted, duration, facts, heading, link, time } from "../parts.js";
import { hasEnded, standing, stepName } from "../release.js";
import { charts, errors, sides } from "./evidence.js";

/** @type {Record<string, [tone: string, words: string]>} */
const RESULTS = {
  passed: ["good", "passed"],
  reached: ["good", "reached"],
  unproven: ["canary", "passed by time, unproven"],
  "by-hand": ["canary", "advanced by hand"],
  skipped: ["faint", "skipped"],
  over: ["faint", "over"],
  stopped: ["bad", "stopped"],
};
/** @type {Record<string, string>} */
const CAUSES = {
  hold: "the step's hold time",
  "no-traffic": "any runs at all",
  "few-runs": "more runs",
  evidence: "more evidence",
  "no-new-keys": "new routing keys or sessions",
  "open-run": "a run that is still open",
  unreported: "runs that report a metric",
  grader: "its grader",
  "no-copies": "shadow copies",
  objection: "evidence against the canary to clear",
  policy: "the policy to allow its next step",
};
/** What has come of a promotion since. @type {Record<string, string>} */
const SEQUELS = {
  demoted: "was promoted, and has since been demoted",
  paused: "was promoted, and is now paused",
  replaced: "was promoted, and is no longer the primary",
};

/** @type {Page} */
export async function rollout([agent, id]) {
  const url = agentUrl(agent) + path`/rollouts/${id}`;
  /** @type {[Api["RolloutDetail"], Api["Trend"], Api["AgentStatus"]]} */
  const [now, trend, status] = await Promise.all([ask(url), ask(`${url}/trend`), ask(agentUrl(agent))]);
  const [title, state] = [`${now.agentId} ${now.version}`, standing(now, status)];
  const sequel = hasEnded(now) && SEQUELS[state];
  const runs = (/** @type {string} */ version, /** @type {number} */ started) =>
    link(`/console/runs${search({ agentId: agent, version })}`, `${counted(started, "run")} of ${version}`);
  const { shadow, watched } = now;
  const about = facts({
    Agent: [agentLink(now.agentId), ` on ${now.channel}`],
    Canary: runs(now.version, now.runs?.canary.started ?? 0),
    Primary: runs(now.primary, now.runs?.primary.started ?? 0),
    "Shadow copies": shadow && `${shadow.copied} made, ${shadow.failed} failed, ${shadow.skipped} skipped`,
    Started: [time(now.startedAt), ` by ${now.startedBy}`],
    Ended: time(now.endedAt),
    "Watched until": time(now.watchedUntil),
    Approval: now.approvalRunId && link("/console/approvals", "Its next step waits for votes"),
  });
  const since =
    sequel &&
    h(
      state === "replaced" ? "p" : "p.warning",
      {},
      `${now.version} ${sequel}. `,
      watched && `${watched.failed} of the ${watched.runs} runs last watched failed. `,
      link(path`/console/agents/${agent}`, "See what serves now"),
    );
  const evidence = [sides(now, trend), h("div.grid", {}, charts(now, trend))];
  const body = [
    heading(title, badge(state), !hasEnded(now) && actions(now)),
    card("", since, steps(now, state), wait(now), (!sequel || now.status !== "promoted") && h("p", {}, now.summary)),
    sequel
      ? h(
          "details.earlier",
          { "data-key": "earlier" },
          h("summary", {}, "The evidence from before its promotion"),
          evidence,
        )
      : evidence,
    errors(now),
    card("About", about),
  ];
  return { title: `Rollout of ${title}`, body };
}

/** @param {Api["RolloutDetail"]} now @param {string} state */
function steps({ plan, status, stepResults = [] }, state) {
  const all = stepResults.map((result, index) => {
    const step = plan.steps?.[index] ?? { percent: 100, holdMs: 0, manual: false };
    const planned = [step.holdMs && `hold ${duration(step.holdMs)}`, step.manual && "manual"]
      .filter(Boolean)
      .join(", ");
    const isUndone = state === "demoted" && index === stepResults.length - 1;
    const [tone, note] = isUndone
      ? ["bad", state]
      : (RESULTS[result] ?? (result === "current" ? ["primary", status] : ["faint", planned]));
    return h(`li.${tone}`, { "aria-current": result === "current" && "step" }, h("b", {}, stepName(step)), note);
  });
  return h("ol.steps", { "aria-label": "Steps" }, all);
}

/** @param {Api["RolloutDetail"]} now */
function wait({ waiting, stepStartedAt }) {
  if (!waiting) return null;
  const { cause, metric, etaMs } = waiting;
  const left = etaMs == null ? "It will not pass as things are" : `About ${duration(etaMs)} to go`;
  return h(
    "p",
    {},
    h("b", {}, `Waiting for ${CAUSES[cause] ?? cause}`, metric && ` (${metric})`),
    " since ",
    time(stepStartedAt),
    `. ${left}.`,
  );
}

/** @param {Api["Rollout"]} now */
function actions({ agentId, rolloutId, version, status }) {
  /** @param {string} label @param {string} verb @param {Api["Scope"]} scope */
  const steer = (label, verb, scope) =>
    button({
      label,
      scope,
      subject: `the rollout of ${version}`,
      isFinal: verb === "abort",
      change: (body) => ({ url: agentUrl(agentId) + path`/rollouts/${rolloutId}/${verb}`, body }),
    });
  return [
    ["paused", "frozen"].includes(status)
      ? steer("Resume", "resume", "deploy:promote")
      : steer("Pause", "pause", "deploy:pause"),
    steer("Promote", "promote", "deploy:promote"),
    steer("Roll back", "abort", "deploy:rollback"),
  ];
}
