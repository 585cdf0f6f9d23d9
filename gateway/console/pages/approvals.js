import { ask, path } from "../api.js";
import { button } from "../confirm.js";
import { h } from "../dom.js";
import { agentLink, card, change, empty, faint, heading, link, table, time } from "../parts.js";

/** @type {Page} */
export async function approvals() {
  /** @type {[Api["ApprovalList"], Api["RunPage"]]} */
  const [{ approvals }, { runs }] = await Promise.all([
    ask("/host/pinion/approvals"),
    ask("/v1/runs?status=waiting-approval"),
  ]);
  const changes = table(
    approvals,
    {
      Agent: ({ agentId }) => agentLink(agentId),
      Change: ({ request }) => [change(request), h("div.faint", {}, request.reason)],
      Asked: ({ requestedAt, requestedBy }) => [time(requestedAt), " ", faint(requestedBy)],
      Votes: ({ approvedBy, required }) => [`${approvedBy.length} of ${required} `, faint(approvedBy.join(", "))],
      Actions: ({ runId, agentId, request, approvedBy, required }) => {
        const effect =
          approvedBy.length + 1 < required ? "More votes are needed after yours" : "Yours is the deciding vote";
        return votes(runId, "approval", `${agentId} ${request.version}`, `${effect} to ${change(request)}.`);
      },
    },
    empty(
      "No release waits for approval. To ask for votes:",
      `echo '{"approvals": 1}' | pinion policy set - --agent support`,
    ),
  );
  const gates = table(
    runs.filter(({ workflowId }) => workflowId !== "pinion-deployment"),
    {
      Workflow: ({ runId, workflowId }) => link(path`/console/runs/${runId}`, workflowId),
      Node: ({ currentNodeId }) => currentNodeId,
      Started: ({ startedAt }) => time(startedAt),
      Actions: ({ runId, currentNodeId, workflowId }) =>
        currentNodeId &&
        votes(
          runId,
          currentNodeId,
          `${workflowId} at ${currentNodeId}`,
          `The run ${runId} goes on, once it has all its votes.`,
        ),
    },
  );
  return {
    title: "Approvals",
    body: [heading("Approvals"), card("Releases", changes), gates && card("Workflow runs", gates)],
  };
}

/** The vote goes to the run that was shown, so it cannot count for a later request.
 * @param {string} run @param {string} node @param {string} subject @param {string} effect */
function votes(run, node, subject, effect) {
  const vote = (/** @type {string} */ action) => ({
    subject,
    scope: /** @type {const} */ ("approvals:respond"),
    url: path`/v1/runs/${run}/interrupts/${node}`,
    body: (/** @type {Record<string, string>} */ { reason }) => ({ resumeValue: { action, feedback: reason } }),
  });
  return h(
    "div.row",
    {},
    button({ ...vote("accept"), label: "Approve", effect }),
    button({
      ...vote("reject"),
      label: "Reject",
      isFinal: true,
      effect: "You vote against this request, which may end it.",
    }),
  );
}
