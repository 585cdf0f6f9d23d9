// How an agent's versions and rollouts stand, as several pages show it.

import { path } from "./api.js";
import { h } from "./dom.js";
import { badge, faint, link } from "./parts.js";

/** The share of failed runs above which a version is shown in red. */
const WORRYING = 0.05;

export const hasEnded = (/** @type {Api["Rollout"]} */ { status }) =>
  ["promoted", "rolled-back", "aborted"].includes(status);

/** @param {Api["AgentStatus"]} agent @param {string} version */
export const stateOf = (agent, version) => agent.versions.find((each) => each.version === version)?.state;

/** A rollout's status or, if it was promoted and its version no longer serves as it did, what has come of that.
 * @param {Api["Rollout"]} rollout @param {Api["AgentStatus"]} agent */
export function standing({ status, percent, version, channel }, agent) {
  if (status === "rolled-back" && percent === 100) return "demoted";
  if (status !== "promoted") return status;
  const [state, place] = [stateOf(agent, version), agent.channels[channel]];
  if (state === "rolled-back" || place?.canary?.version === version) return "demoted";
  if (place?.primary !== version) return "replaced";
  return state === "paused" ? "paused" : status;
}

/** @param {Api["Rollout"]} rollout @param {Api["AgentStatus"]} agent */
export function rolloutLink(rollout, agent) {
  const { agentId, rolloutId, version, channel } = rollout;
  const name = link(path`/console/agents/${agentId}/rollouts/${rolloutId}`, `Rollout of ${version}`);
  return h("div", {}, name, channel !== "stable" && faint(` on ${channel}`), " ", badge(standing(rollout, agent)));
}

/** Who gets one channel's new runs, with how each side's newest have gone.
 * @param {string} name @param {Api["ChannelStatus"]} channel @param {Api["AgentHealth"]} agent */
function lane(name, { primary, canary }, { status, recent }) {
  const isPaused = (/** @type {string} */ version) => stateOf(status, version) === "paused";
  const share = canary && !isPaused(canary.version) ? canary.percent : 0;
  const refuses = !primary || isPaused(primary);
  /** @param {string} tone @param {string} version @param {number} percent */
  const side = (tone, version, percent) => {
    const { runs, bad } = recent[version] ?? { runs: 0, bad: 0 };
    const health = h(
      bad > WORRYING * runs ? "span.bad" : "span.faint",
      {},
      runs ? `${bad} of the last ${runs} failed` : "no run has ended",
    );
    return h(
      "div",
      {},
      h(`b.${tone}`, {}, `${percent}% ${version}`),
      faint(" · "),
      isPaused(version) ? badge("paused") : health,
    );
  };
  const bar = [
    h(refuses ? "rect.bad" : "rect.primary", { width: "100%", height: 8 }),
    h("rect.canary", { x: `${100 - share}%`, width: `${share}%`, height: 8 }),
  ];
  return h(
    "div.lane",
    {},
    name,
    h("svg.split", { "aria-hidden": "true" }, bar),
    refuses && h("div", {}, h("b.bad", {}, `${100 - share}% refused`)),
    primary ? side("primary", primary, refuses ? 0 : 100 - share) : faint("no primary"),
    canary && side("canary", canary.version, share),
  );
}

/** @param {Api["AgentHealth"]} agent */
export function lanes(agent) {
  const all = Object.entries(agent.status.channels).map(([name, channel]) => lane(name, channel, agent));
  return all.length ? all : null;
}

/** @param {Partial<Api["TransitionRequest"]>} request */
export function change({ transition, version, toState, canaryPercent, channel }) {
  const share = canaryPercent != null && `at ${canaryPercent}%`;
  return [transition, version, toState && `to ${toState}`, share, channel && `on ${channel}`].filter(Boolean).join(" ");
}

/** @param {Api["Step"]} step */
export const stepName = ({ percent, shadow, cohort }) =>
  shadow ? `shadow ${percent}%` : cohort ? `${percent}% of ${cohort}` : `${percent}%`;
