import { agentUrl, ask, exact, path, search } from "../api.js";
import { button } from "../confirm.js";
import { h } from "../dom.js";
import { table } from "../lists.js";
import { agentLink, badge, card, choice, counted, empty, faint, heading, link, time } from "../parts.js";
import { change, hasEnded, lanes, rolloutLink } from "../release.js";
import { startButton } from "../start.js";

const SHOWN_VERSIONS = 50;
const SHOWN_ROLLOUTS = 5;

/** @type {Page} */
export async function agent([id], query) {
  const changes = { agentId: id, workflowId: "pinion-deployment" };
  /** @type {[Api["AgentHealth"], Api["RolloutList"], Api["RunPage"], Api["IncidentList"]]} */
  const [health, { rollouts }, history, { incidents }] = await Promise.all([
    ask(`${agentUrl(id)}/health`),
    ask(`${agentUrl(id)}/rollouts`),
    ask(`/v1/runs${search({ ...changes, agentId: exact(id), limit: 15 })}`),
    ask(`/host/pinion/incidents${search({ agentId: exact(id), open: "true" })}`),
  ]);
  const { status, underWay = [] } = health;
  // However old a version is, it is shown while it is on a channel.
  const shown = status.versions
    .toReversed()
    .filter(({ channels }, index) => query.has("all") || index < SHOWN_VERSIONS || channels?.length);
  const versions = table(shown, ({ version }) => version, {
    Version: ({ version }) => link(`/console/runs${search({ agentId: id, version })}`, h("b", {}, version)),
    State: ({ state, status, awaitsApproval, drift }) => [
      badge(status === "rejected" ? status : state),
      awaitsApproval && [" ", link("/console/approvals", "waits for approval")],
      !!drift?.length && h("div.bad", {}, `Does not meet: ${drift.join(", ")}`),
    ],
    Drain: (version) => drain(version, health.sessions?.[version.version] ?? 0),
    Published: ({ publishedAt, publishedBy }) => [time(publishedAt), " ", faint(publishedBy)],
    Actions: (version) => h("div.row", {}, actions(health, version)),
  });
  const past = table(history.runs, ({ runId }) => runId, {
    When: ({ runId, startedAt }) => link(path`/console/runs/${runId}`, time(startedAt)),
    Change: ({ variables, status }) => [
      [String(variables?.event ?? "").replace("pinion.", ""), change(variables ?? {})].join(" ").trim(),
      " ",
      status !== "completed" && badge(status),
    ],
    By: ({ owner }) => owner.principal,
    Reason: ({ variables }) => String(variables?.reason ?? ""),
  });
  const ended = rollouts.filter(
    (each) => hasEnded(each) && !underWay.some(({ rolloutId }) => rolloutId === each.rolloutId),
  );
  const rolled = table(
    [...underWay, ...ended.slice(0, SHOWN_ROLLOUTS)],
    ({ rolloutId }) => rolloutId,
    { Rollout: (rollout) => rolloutLink(rollout, status), Started: ({ startedAt }) => time(startedAt) },
    faint("None yet. Stage a new version below, and start one to let Pinion judge it."),
  );
  const origin =
    status.forkedFrom && faint(["forked from ", agentLink(status.forkedFrom.agentId), ` ${status.forkedFrom.version}`]);
  const body = [
    heading(status.agentId, origin, link(`/console/runs${search({ agentId: id })}`, "Its runs")),
    incidents.length > 0 && card("Open incidents", openIncidents(incidents)),
    h(
      "div.grid",
      {},
      card(
        "Channels",
        lanes(health) ?? empty("Nothing is deployed yet.", `pinion promote ${id} ${shown[0].version} --channel stable`),
      ),
      card("Rollouts", rolled),
    ),
    card("Versions", versions, shown.length < status.versions.length && link("?all", "All versions")),
    card(
      "History",
      past ?? faint("No version has moved yet."),
      history.nextCursor && link(`/console/runs${search(changes)}`, "All changes"),
    ),
  ];
  return { title: status.agentId, body };
}

/** @param {Api["Incident"][]} incidents */
function openIncidents(incidents) {
  return table(incidents, ({ incidentId }) => incidentId, {
    Severity: ({ severity }) => badge(severity),
    Incident: ({ title }) => title,
    Opened: ({ openedAt }) => time(openedAt),
    Actions: ({ incidentId, severity }) =>
      button({
        label: "Resolve",
        subject: `the ${severity} incident`,
        scope: "deploy:pause",
        hasNoReason: true,
        change: () => ({ url: path`/host/pinion/incidents/${incidentId}/resolve`, body: {} }),
      }),
  });
}

/** @param {Api["VersionStatus"]} version @param {number} sessions */
function drain({ drained, standby, openRuns = 0 }, sessions) {
  if (drained) return "Drained: its workers can stop";
  return [
    counted(openRuns, "open run"),
    sessions > 0 && `, ${counted(sessions, "live session")}`,
    standby && h("div", {}, "On standby for a demotion"),
  ];
}

/** @param {Api["AgentHealth"]} agent @param {Api["VersionStatus"]} of */
function actions(
  { status: { agentId, channels }, underWay = [] },
  { version, state, status, channels: places = [], canaryPercent },
) {
  /** @param {string} label @param {Api["Scope"]} scope @param {object} request @param {() => Child} [fields] */
  const move = (label, scope, request, fields) =>
    button({
      label,
      scope,
      fields,
      subject: `${agentId} ${version}`,
      isFinal: scope === "deploy:rollback",
      change: ({ percent, ...rest }) => {
        if (percent === "") throw new Error("Give a share from 0 to 100.");
        return {
          url: `${agentUrl(agentId)}/transitions`,
          body: { version, ...request, ...(percent && { canaryPercent: Number(percent) }), ...rest },
        };
      },
    });
  const serve = state === "active" ? { transition: "adjust-canary" } : { transition: "promote", toState: "active" };
  const names = [...new Set([...places, "stable", ...Object.keys(channels)])];
  const channel = () => choice("Channel", "channel", names);
  const percent = { name: "percent", type: "number", min: 0, max: 100, required: true, value: canaryPercent ?? 10 };
  const isNew = ["draft", "test", "staged"].includes(state) && !["rejected", "archived"].includes(status ?? "");
  const [canServe, isServing] = [isNew || state === "active", ["active", "paused"].includes(state)];
  const free = names.filter(
    (name) =>
      channels[name]?.primary &&
      channels[name].primary !== version &&
      !underWay.some(({ channel }) => channel === name),
  );
  return [
    isNew && state !== "staged" && move("Stage", "deploy:promote", { transition: "promote", toState: "staged" }),
    canServe && ["staged", "active"].includes(state) && free.length > 0 && startButton(agentId, version, free),
    canServe &&
      names.some((name) => channels[name]?.primary !== version) &&
      move("Promote", "deploy:promote", { ...serve, canaryPercent: 100 }, channel),
    canServe &&
      move("Adjust", "deploy:promote", serve, () => [
        channel(),
        h("label", {}, "Share, in percent", h("input", percent)),
      ]),
    state === "active" && move("Pause", "deploy:pause", { transition: "pause" }),
    state === "paused" && move("Resume", "deploy:promote", { transition: "promote" }),
    isServing && move("Roll back", "deploy:rollback", { transition: "rollback" }),
  ];
}
