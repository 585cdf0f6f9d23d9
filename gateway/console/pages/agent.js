import { ask, path, search } from "../api.js";
import { button } from "../confirm.js";
import { h } from "../dom.js";
import { badge, card, change, count, empty, faint, heading, lanes, link, rolloutLink, table, time } from "../parts.js";

const SHOWN_VERSIONS = 50;

/** @type {Page} */
export async function agent([id], query) {
  const changes = { agentId: id, workflowId: "pinion-deployment" };
  /** @type {[Api["AgentHealth"], Api["RolloutList"], Api["RunPage"], Api["IncidentList"]]} */
  const [health, { rollouts }, history, { incidents }] = await Promise.all([
    ask(path`/host/pinion/agents/${id}/health`),
    ask(path`/host/pinion/agents/${id}/rollouts`),
    ask(`/v1/runs${search({ ...changes, limit: 15 })}`),
    ask(`/host/pinion/incidents${search({ agentId: id, open: "true" })}`),
  ]);
  const { status } = health;
  const newest = status.versions.toReversed().slice(0, query.has("all") ? undefined : SHOWN_VERSIONS);
  const versions = table(newest, {
    Version: ({ version }) => link(`/console/runs${search({ agentId: id, version })}`, h("b", {}, version)),
    State: ({ state, awaitsApproval, drift }) => [
      badge(state),
      awaitsApproval && [" ", link("/console/approvals", "waits for approval")],
      !!drift?.length && h("div.bad", {}, `Does not meet: ${drift.join(", ")}`),
    ],
    Drain: drain,
    Published: ({ publishedAt, publishedBy }) => [time(publishedAt), " ", faint(publishedBy)],
    Actions: (version) => h("div.row", {}, actions(status, version)),
  });
  const trouble = table(incidents.slice(0, 10), {
    Severity: ({ severity }) => badge(severity),
    Incident: ({ title }) => title,
    Opened: ({ openedAt }) => time(openedAt),
  });
  const past = table(history.runs, {
    When: ({ runId, startedAt }) => link(path`/console/runs/${runId}`, time(startedAt)),
    Change: ({ variables, status }) => [
      [String(variables?.event ?? "").replace("pinion.", ""), change(variables ?? {})].join(" ").trim(),
      " ",
      status !== "completed" && badge(status),
    ],
    By: ({ owner }) => owner.principal,
    Reason: ({ variables }) => String(variables?.reason ?? ""),
  });
  const next = newest[0].version;
  const rolled = table(
    rollouts.slice(0, 5),
    { Rollout: rolloutLink, Started: ({ startedAt }) => time(startedAt) },
    empty("None yet. Let Pinion judge a new version:", `pinion rollout start ${id} VERSION`),
  );
  const body = [
    heading(status.agentId, null, link(`/console/runs${search({ agentId: id })}`, "Its runs")),
    h(
      "div.grid",
      {},
      card(
        "Channels",
        lanes(health) ?? empty("Nothing is deployed yet.", `pinion promote ${id} ${next} --channel stable`),
      ),
      card("Rollouts", rolled),
    ),
    card(
      "Versions",
      versions,
      newest.length < status.versions.length && link(path`/console/agents/${id}?all`, "All versions"),
    ),
    trouble && card("Open incidents", trouble),
    card(
      "History",
      past ?? faint("No version has moved yet."),
      history.nextCursor && link(`/console/runs${search(changes)}`, "All changes"),
    ),
  ];
  return { title: status.agentId, body };
}

/** @param {Api["VersionStatus"]} version */
function drain({ drained, standby, openRuns }) {
  if (drained) return "Drained: its workers can stop";
  return standby ? "On standby for a demotion" : `${count(openRuns ?? 0)} open runs`;
}

/** @param {Api["AgentStatus"]} agent @param {Api["VersionStatus"]} of */
function actions({ agentId, channels }, { version, state, channels: places, canaryPercent, rollbackPointer }) {
  const common = { subject: `${agentId} ${version}`, url: path`/host/pinion/agents/${agentId}/transitions` };
  const plain = (/** @type {string} */ transition) => (/** @type {object} */ fields) => ({
    version,
    transition,
    ...fields,
  });
  const move = state === "active" ? { transition: "adjust-canary" } : { transition: "promote", toState: "active" };
  const names = [...new Set([...(places ?? []), "stable", ...Object.keys(channels)])];
  const channel = () =>
    h(
      "label",
      {},
      "Channel",
      h(
        "select",
        { name: "channel" },
        names.map((name) => h("option", {}, name)),
      ),
    );
  const percent = { name: "percent", type: "number", min: 0, max: 100, required: true, value: canaryPercent ?? 10 };
  const canServe = ["draft", "test", "staged", "active"].includes(state);
  const fallback =
    Object.values(channels).find(({ canary }) => canary?.version === version)?.primary ?? rollbackPointer;
  return [
    canServe &&
      canaryPercent !== 100 &&
      button({
        ...common,
        label: "Promote",
        scope: "deploy:promote",
        effect: `${version} becomes the channel's primary, and gets all of its new runs. Open runs keep their versions.`,
        fields: channel,
        body: (fields) => ({ version, ...move, canaryPercent: 100, ...fields }),
      }),
    canServe &&
      button({
        ...common,
        label: "Adjust",
        scope: "deploy:promote",
        effect: `${version} gets this share of the channel's new runs. Open runs keep their versions.`,
        fields: () => [channel(), h("label", {}, "Share, in percent", h("input", percent))],
        body: ({ percent, ...fields }) => ({ version, ...move, canaryPercent: Number(percent), ...fields }),
      }),
    state === "active" &&
      button({
        ...common,
        label: "Pause",
        scope: "deploy:pause",
        effect: `${version} starts no new runs until it is resumed.${canaryPercent === 100 ? " It is a primary, so its channel's new runs will be refused." : ""}`,
        body: plain("pause"),
      }),
    state === "paused" &&
      button({
        ...common,
        label: "Resume",
        scope: "deploy:promote",
        effect: `${version} gets its share of new runs again.`,
        body: plain("promote"),
      }),
    state === "active" &&
      button({
        ...common,
        label: "Roll back",
        scope: "deploy:rollback",
        isFinal: true,
        effect: `${version} is withdrawn for good${fallback ? `, and its new runs go to ${fallback}` : ""}. Open runs keep it.`,
        body: plain("rollback"),
      }),
  ];
}
