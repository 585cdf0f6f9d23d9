// The dialog that starts a rollout, with a forecast from the primary's recent runs.

import { Refusal, agentUrl, ask } from "./api.js";
import { button } from "./confirm.js";
import { h } from "./dom.js";
import { table } from "./lists.js";
import { choice, count, counted, duration, faint, rounded } from "./parts.js";
import { stepName } from "./release.js";

const UNITS = { s: 1_000, m: 60_000, h: 3_600_000, d: 86_400_000 };
/** A forecast is costly, so it waits for a pause in the typing. */
const TYPING_MS = 400;

/** As `pinion rollout start --steps` writes one. @param {string} text @returns {Api["Step"]} */
function step(text) {
  const found = /^(?:([a-z][^:]*):)?(\d+)%?(?::(\d+)([smhd]))?(:manual)?$/i.exec(text.replaceAll(" ", ""));
  if (!found)
    throw new Error(`"${text.trim()}" is no step; write one as 10, 10:5m, 50:1h:manual, shadow:20 or COHORT:100:1h`);
  const [, name, percent, hold, unit, manual] = found;
  const holdMs = hold ? Number(hold) * UNITS[/** @type {keyof UNITS} */ (unit.toLowerCase())] : 0;
  return {
    percent: Number(percent),
    holdMs,
    manual: !!manual,
    ...(name === "shadow" ? { shadow: true } : { cohort: name }),
  };
}

/** @param {Api["Forecast"]} forecast */
function shown({ runs, spanMs, failureRate, steps, notes }) {
  const caught = (/** @type {Api["Catch"]} */ { harm, afterMs, canaryRuns }) =>
    h(
      "div",
      {},
      `${harm}: `,
      afterMs == null
        ? h("span.bad", {}, "unlikely")
        : `in ${duration(afterMs)}, after ${counted(canaryRuns ?? 0, "run")}`,
    );
  return [
    h(
      "p.faint",
      {},
      `Simulated from ${count(runs)} runs in the last ${duration(spanMs)}, of which ${rounded(100 * failureRate)}% failed.`,
    ),
    table(steps, ({ step }) => stepName(step), {
      Step: ({ step }) => stepName(step),
      "If it is as good": ({ step, durationMs, isProven }) => {
        if (durationMs == null) return step.cohort ? "until a person goes on" : h("span.bad", {}, "for ever");
        return [duration(durationMs), !isProven && ", unproven", step.manual && ", then a person"];
      },
      "Catches one that": ({ catches }) => catches.map(caught),
    }),
    notes.map((note) => h("p.faint", {}, note)),
  ];
}

/** @param {string} agent @param {string} version @param {string[]} channels */
export function startButton(agent, version, channels) {
  let turn = 0;
  const forecast = async (/** @type {Change} */ { body }) => {
    const mine = ++turn;
    await new Promise((resolve) => setTimeout(resolve, TYPING_MS));
    if (mine !== turn) return null;
    const content = await ask(`${agentUrl(agent)}/forecast`, body).then(
      (found) => shown(/** @type {Api["Forecast"]} */ (found)),
      (error) =>
        error instanceof Refusal && !error.isOutage ? faint(`There is none: ${error.message}.`) : Promise.reject(error),
    );
    return [h("h3", {}, "Forecast"), content];
  };
  return button({
    label: "Start rollout",
    subject: `of ${agent} ${version}`,
    scope: "deploy:promote",
    fields: () => [
      choice("Channel", "channel", channels),
      h(
        "label",
        {},
        "Steps, each a percentage and the least time on it",
        h("input", { name: "steps", required: true, value: "5:2m, 25:5m, 50:5m, 100" }),
      ),
    ],
    change: ({ steps, ...rest }) => ({
      url: `${agentUrl(agent)}/rollouts`,
      body: { version, steps: steps.split(",").map(step), ...rest },
    }),
    details: forecast,
  });
}
