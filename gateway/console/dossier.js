// What an approver needs to know of a version: how it differs from the one that serves, its evals and its gates.

import { agentUrl, ask, path } from "./api.js";
import { h } from "./dom.js";
import { table } from "./lists.js";
import { badge, facts, faint, link, rounded } from "./parts.js";

/** @param {any} before @param {any} after @param {string} place @returns {{place: string, before: unknown, after: unknown}[]} */
function differences(before, after, place) {
  const isObject = (/** @type {unknown} */ value) =>
    value === undefined || (value instanceof Object && !Array.isArray(value));
  if (JSON.stringify(before) === JSON.stringify(after)) return [];
  const keys = isObject(before) && isObject(after) ? Object.keys({ ...before, ...after }) : [];
  if (!keys.length) return [{ place, before, after }];
  const own = (/** @type {any} */ value, /** @type {string} */ key) =>
    Object.hasOwn(value ?? {}, key) ? value[key] : undefined;
  return keys.flatMap((key) => differences(own(before, key), own(after, key), place ? `${place}.${key}` : key));
}

/** @param {unknown} value */
const shown = (value) =>
  value === undefined ? faint("none") : h("span.text", {}, typeof value === "string" ? value : JSON.stringify(value));

/** @param {string} agent @param {string} version @param {string | null | undefined} channel @param {Record<string, Child>} request */
export async function dossier(agent, version, channel, request) {
  const versionUrl = (/** @type {string} */ name) => agentUrl(agent) + path`/versions/${name}`;
  /** @type {[Api["AgentStatus"], Api["Lifecycle"], Api["VersionEvals"]]} */
  const [status, lifecycle, { evals }] = await Promise.all([
    ask(agentUrl(agent)),
    ask(`${versionUrl(version)}/lifecycle`),
    ask(`${versionUrl(version)}/evals`),
  ]);
  const own = status.versions.find((each) => each.version === version);
  const primary = status.channels[channel ?? own?.channels?.[0] ?? "stable"]?.primary;
  const serving = primary === version ? undefined : primary;
  /** @type {(object | undefined)[]} */
  const [before, after] = await Promise.all(
    [serving, version].map((name) => (name ? ask(`${versionUrl(name)}?current=true`) : undefined)),
  );
  const scores = await Promise.all(
    evals.map(async (runId) => ({
      runId,
      summary: /** @type {Api["EvalSummary"] | undefined} */ (
        await ask(path`/v1/runs/${runId}/eval-summary`).catch(() => undefined)
      ),
    })),
  );
  const changed = differences(before, after, "").filter(({ place }) => place !== "version");
  const gates = [...new Map(lifecycle.evidence.map((each) => [each.result.gate, each])).values()];
  return [
    facts({ ...request, Published: own?.publishedBy, Compatibility: lifecycle.compatibility }),
    h("h3", {}, serving ? `Difference from ${serving}` : "What it is"),
    table(
      changed,
      ({ place }) => place,
      {
        Field: ({ place }) => h("code", {}, place),
        ...(serving && { [serving]: (/** @type {{before: unknown}} */ { before }) => shown(before) }),
        [version]: ({ after }) => shown(after),
      },
      faint("Nothing was published with it but its number."),
    ),
    h("h3", {}, "Evals"),
    table(
      scores,
      ({ runId }) => runId,
      {
        Suite: ({ runId, summary }) =>
          link(path`/console/runs/${runId}`, summary ? `${summary.suiteId}@${summary.suiteVersion}` : runId),
        Result: ({ summary }) => (summary ? badge(summary.passed ? "passed" : "failed") : faint("cannot be read")),
        Score: ({ summary }) =>
          summary &&
          `${rounded(summary.aggregateScore)}, with ${summary.passedCount} of ${summary.taskCount} tasks passed`,
      },
      faint("None has been run."),
    ),
    h("h3", {}, "Gates"),
    table(
      gates,
      ({ result }) => result.gate,
      {
        Gate: ({ result }) => result.gate,
        Result: ({ result, waived }) => [badge(result.passed ? "passed" : "failed"), waived && " and waived"],
        Detail: ({ result }) => result.detail,
      },
      faint("None has been checked."),
    ),
    lifecycle.unmet
      .filter(({ rule }) => rule !== "approvals")
      .map(({ rule, problem }) => h("p.warning", {}, `${rule}: ${problem}`)),
  ];
}
