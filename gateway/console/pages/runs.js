import { exact } from "../api.js";
import { h } from "../dom.js";
import { filtered, filters, gather, more, table } from "../lists.js";
import { agentLink, badge, card, duration, empty, faint, heading, runLink, time } from "../parts.js";

const STATUSES = [
  "running",
  "completed",
  "failed",
  "cancelled",
  "paused",
  "waiting-approval",
  "waiting-input",
  "waiting-external",
];

/** @type {Page} */
export async function runs(_, query) {
  const form = filters(query, [
    ["agentId", "Agent"],
    ["version", "Version"],
    ["workflowId", "Workflow"],
    ["status", "Status", STATUSES],
  ]);
  return { title: "Runs", body: [heading("Runs"), card("", form, await filtered(list(query)))] };
}

/** @param {URLSearchParams} query */
async function list(query) {
  const agent = query.get("agentId");
  /** @type {{items: Api["Snapshot"][], cursor?: string}} */
  const { items, cursor } = await gather(
    "/v1/runs",
    { ...Object.fromEntries(query), agentId: agent && exact(agent) },
    "runs",
  );
  const none = query.size
    ? faint(cursor ? "None of the runs looked at so far matches." : "No run matches.")
    : empty("There is no run yet. Start one:", `pinion invoke support '{"text": "Hello"}'`);
  const runs = items.map((run) => ({ ...run, ...run.agent, note: run.workflowId }));
  return [runTable(runs, "Workflow", none), more(query, cursor, "Older runs")];
}

/** @param {(Omit<Api["RunSummary"], "metrics"> & {note: string})[]} runs @param {string} noted The heading of the notes. @param {Child} none */
export function runTable(runs, noted, none) {
  return table(
    runs,
    ({ runId }) => runId,
    {
      Run: ({ runId }) => runLink(runId),
      Status: ({ status, error }) => [badge(status), error && h("div.faint", {}, error.code)],
      Agent: ({ agentId, version }) => agentId && [agentLink(agentId), " ", version],
      [noted]: ({ note }) => note,
      Started: ({ startedAt }) => time(startedAt),
      Took: ({ startedAt, completedAt }) => completedAt && duration(Date.parse(completedAt) - Date.parse(startedAt)),
    },
    none,
  );
}
