// What a rollout's runs have shown of its two sides.

import { search } from "../api.js";
import { chart } from "../chart.js";
import { h } from "../dom.js";
import { table } from "../lists.js";
import { card, count, duration, faint, link, rounded, runLink } from "../parts.js";

/** @typedef {"canary" | "primary"} Side */

const SIDES = /** @type {const} */ (["canary", "primary"]);
const RATES = { failure: "Failure rate", latency: "Runs over the time limit", score: "Runs under the score" };
/** The numbers that are shown whether or not they are judged. @type {Record<string, string>} */
const USUAL = { tokens: "Tokens", cost: "Cost", firstByteMs: "First byte", grade: "Grade" };

const percent = (/** @type {number} */ value) => `${Number(value.toFixed(1))}%`;
const rate = (/** @type {Api["Judged"]} */ { runs, bad }) => (runs ? (100 * bad) / runs : null);
const formatOf = (/** @type {string} */ name) => (name.endsWith("Ms") ? duration : rounded);
const titleOf = (/** @type {string} */ name) => (Object.hasOwn(USUAL, name) ? USUAL[name] : name);
const versionOf = (/** @type {Api["Rollout"]} */ now, /** @type {Side} */ side) =>
  side === "canary" ? now.version : now.primary;
/** Evidence multiplies, so its way to the bar is measured in logarithms. */
const nearness = (/** @type {Api["Evidence"]} */ { value, bar }) =>
  100 * Math.min(1, Math.max(0, Math.log(value) / Math.log(bar)));
const judged = (/** @type {{amounts?: Api["AmountStatus"][]}} */ { amounts = [] }) =>
  amounts.filter(({ isDropped }) => !isDropped);
/** @param {Api["TrendPoint"]} point @param {Side} side @param {string} name @returns {number | undefined} */
const sampled = ({ means }, side, name) => (means && Object.hasOwn(means[side], name) ? means[side][name] : undefined);

/** Those that are judged, and the usual ones that any run has. @param {Api["RolloutDetail"]} now @param {Api["Trend"]} trend */
function namesOf(now, { points }) {
  const seen = Object.keys(USUAL).filter((name) =>
    points.some((point) => SIDES.some((side) => sampled(point, side, name) != null)),
  );
  return [...new Set([...judged(now).map(({ name }) => name), ...seen])];
}

/** @param {Api["RolloutDetail"]} now @param {Api["Trend"]} trend */
export function sides(now, trend) {
  /** @typedef {{name: string, of: (side: Side) => Child, test?: Api["MetricStatus"] | Api["AmountStatus"]}} Row */
  /** @type {Row[]} */
  const rates = now.metrics.map((test) => ({
    name: RATES[test.metric],
    of: (side) => [percent(rate(test[side]) ?? 0), faint(` of ${count(test[side].runs)}`)],
    test,
  }));
  /** @type {Row[]} */
  const amounts = namesOf(now, trend).map((name) => {
    const test = judged(now).find((each) => each.name === name);
    const of = (/** @type {Side} */ side) => {
      const means = trend.points.flatMap((point) => sampled(point, side, name) ?? []);
      const mean = test
        ? test[side].mean
        : means.length
          ? means.reduce((sum, each) => sum + each) / means.length
          : null;
      const worst = test?.[side].worstRun;
      return mean == null
        ? faint("none reported")
        : [formatOf(name)(mean), worst && [" ", link(`/console/runs/${worst}`, "worst run")]];
    };
    return { name: titleOf(name), of, test };
  });
  const gauge = (/** @type {string} */ label, /** @type {Api["Evidence"]} */ evidence) => [
    h("progress", { max: 100, value: nearness(evidence), "aria-label": label }),
    ` ${Math.round(nearness(evidence))}%`,
  ];
  const rows = table([...rates, ...amounts], ({ name }) => name, {
    Metric: ({ name }) => name,
    [now.version]: ({ of }) => of("canary"),
    [now.primary]: ({ of }) => of("primary"),
    "To roll back": ({ name, test }) =>
      test ? h("span.bad", {}, gauge(`${name}, to roll back`, test.rollback)) : faint("sampled, not judged"),
    "To advance": ({ name, test }) => test && h("span.good", {}, gauge(`${name}, to advance`, test.advance)),
  });
  return card("Side by side", rows);
}

/** @param {Api["RolloutDetail"]} now @param {Api["Trend"]} trend */
export function charts(now, trend) {
  const { points } = trend;
  const times = points.map(({ at }) => Date.parse(at) - Date.parse(now.startedAt));
  /** @param {(point: Api["TrendPoint"], side: Side) => number | null | undefined} of */
  const both = (of) =>
    SIDES.map((side) => ({ label: versionOf(now, side), tone: side, values: points.map((point) => of(point, side)) }));
  /** @param {string} title @param {(point: Api["TrendPoint"]) => (Api["MetricStatus"] | Api["AmountStatus"])[]} testsOf */
  const evidence = (title, testsOf) => {
    /** @param {"rollback" | "advance"} way @param {(...values: number[]) => number} deciding */
    const values = (way, deciding) =>
      points.map(testsOf).map((tests) => (tests.length ? deciding(...tests.map((test) => nearness(test[way]))) : null));
    const series = [
      { label: "rollback", tone: "bad", values: values("rollback", Math.max) },
      { label: "next step", tone: "good", values: values("advance", Math.min) },
    ];
    return chart(title, times, series, percent, 100);
  };
  const amounts = namesOf(now, trend).map((name) => {
    const testsOf = (/** @type {Parameters<judged>[0]} */ holder) =>
      judged(holder).filter((each) => each.name === name);
    if (!testsOf(now).length)
      return chart(
        `${titleOf(name)}, sampled`,
        times,
        both((point, side) => sampled(point, side, name)),
        formatOf(name),
        0,
      );
    return [
      chart(
        `${titleOf(name)}, mean so far`,
        times,
        both((point, side) => testsOf(point)[0]?.[side].mean),
        formatOf(name),
        0,
      ),
      evidence(`${titleOf(name)}, on the way to a verdict`, testsOf),
    ];
  });
  return [
    now.metrics.map(({ metric }, index) =>
      chart(
        RATES[metric],
        times,
        both(({ metrics }, side) => metrics[index] && rate(metrics[index][side])),
        percent,
      ),
    ),
    chart(
      "Median run time, sampled",
      times,
      both(({ medianMs }, side) => medianMs[side]),
      duration,
    ),
    evidence("Evidence, on the way to a verdict", (point) => [...point.metrics, ...judged(point)]),
    amounts,
  ];
}

/** @param {Api["RolloutDetail"]} now */
export function errors(now) {
  const cards = SIDES.map((side) => {
    const [version, { errors = [], failedRuns = [] } = {}] = [versionOf(now, side), now.runs?.[side]];
    const rows = table(errors, ({ code, message }) => `${code} ${message}`, {
      Runs: (error) => count(error.count),
      Error: ({ code, message }) => [h("code", {}, code), h("div", {}, message)],
    });
    const all = link(`/console/runs${search({ agentId: now.agentId, version, status: "failed" })}`, "all that failed");
    return (
      rows &&
      card(
        `Commonest errors of ${version}`,
        rows,
        h(
          "p",
          {},
          "The newest: ",
          failedRuns.map((run) => [runLink(run), ", "]),
          "or ",
          all,
        ),
      )
    );
  });
  return h("div.grid", {}, cards);
}
