import { Refusal, ask, search } from "../api.js";
import { h } from "../dom.js";
import {
  agentLink,
  badge,
  card,
  duration,
  empty,
  faint,
  filters,
  heading,
  more,
  runLink,
  table,
  time,
} from "../parts.js";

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
  // A mistyped filter leaves the form there, to be mended.
  const found = await list(query).catch((error) => {
    if (!(error instanceof Refusal && [400, 404].includes(error.status))) throw error;
    return h("p.bad", { role: "alert" }, error.message);
  });
  return { title: "Runs", body: [heading("Runs"), card("", form, found)] };
}

/** @param {URLSearchParams} query */
async function list(query) {
  /** @type {Api["RunPage"]} */
  const { runs, nextCursor } = await ask(`/v1/runs${search(Object.fromEntries(query))}`);
  const none = query.size
    ? faint(nextCursor ? "None of the runs looked at so far matches." : "No run matches.")
    : empty("There is no run yet. Start one:", `pinion invoke support '{"text": "Hello"}'`);
  const rows = table(
    runs,
    {
      Run: ({ runId }) => runLink(runId),
      Status: ({ status }) => badge(status),
      Agent: ({ agent }) => agent && [agentLink(agent.agentId), " ", agent.version],
      Workflow: ({ workflowId }) => workflowId,
      Started: ({ startedAt }) => time(startedAt),
      Took: ({ startedAt, completedAt }) => completedAt && duration(Date.parse(completedAt) - Date.parse(startedAt)),
    },
    none,
  );
  return [rows, more(query, nextCursor, "Older runs")];
}
