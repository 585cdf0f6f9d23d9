import { agentUrl, ask, path, search } from "../api.js";
import { button } from "../confirm.js";
import { h } from "../dom.js";
import { dossier } from "../dossier.js";
import { more, table } from "../lists.js";
import { agentLink, card, count, empty, facts, faint, heading, json, link, time } from "../parts.js";

/** @typedef {import("../confirm.js").Action} Action */

/** @type {Page} */
export async function approvals(_, query) {
  /** @type {[Api["ApprovalList"], Api["Decisions"]]} */
  const [{ approvals }, { proposals, hasMoreProposals, gates, nextCursor }] = await Promise.all([
    ask("/host/pinion/approvals"),
    ask(`/host/pinion/decisions${search({ cursor: query.get("cursor") })}`),
  ]);
  const proposed = card(
    "Proposed versions",
    proposedVersions(proposals),
    hasMoreProposals && h("p", {}, `These are the first ${count(proposals.length)}. More wait behind them.`),
  );
  const body = [
    heading("Approvals"),
    !query.has("cursor") && card("Releases", releases(approvals)),
    proposals.length > 0 && proposed,
    (gates.length > 0 || nextCursor || query.has("cursor")) &&
      card(
        "Workflow runs",
        workflowGates(gates) ?? faint("None of these runs waits for a vote."),
        more(query, nextCursor, "More are waiting"),
      ),
  ];
  return { title: "Approvals", body };
}

/** @param {{approvedBy: string[], required: number}} of */
const tally = ({ approvedBy, required }) => [`${approvedBy.length} of ${required} `, faint(approvedBy.join(", "))];

/** @param {Api["Approval"][]} approvals */
function releases(approvals) {
  const none = empty(
    "No release waits for approval. To ask for votes:",
    `echo '{"approvals": 1}' | pinion policy set - --agent support`,
  );
  return table(
    approvals,
    ({ runId }) => runId,
    {
      Agent: ({ agentId }) => agentLink(agentId),
      Change: ({ title, request }) => [title, h("div.faint", {}, request.reason)],
      Asked: ({ requestedAt, requestedBy }) => [time(requestedAt), " ", faint(requestedBy)],
      Votes: tally,
      Actions: ({ runId, agentId, request, requestedBy, requestedAt }) =>
        votes(`${agentId} ${request.version}`, (action) => ({
          ...voteAt(runId, "approval", action),
          details: () =>
            dossier(agentId, request.version, request.channel, {
              Asked: [requestedBy, ", ", time(requestedAt)],
              Reason: request.reason,
            }),
        })),
    },
    none,
  );
}

/** @param {Api["Proposal"][]} proposals */
function proposedVersions(proposals) {
  return table(proposals, ({ agentId, version }) => `${agentId} ${version}`, {
    Agent: ({ agentId }) => agentLink(agentId),
    Version: ({ version }) => version,
    Published: ({ publishedAt, publishedBy }) => [time(publishedAt), " ", faint(publishedBy)],
    Votes: (proposal) => (proposal.required ? tally(proposal) : faint("none is required")),
    Actions: ({ agentId, version }) =>
      votes(`${agentId} ${version}`, (action) => ({
        change: (body) => ({
          url: agentUrl(agentId) + path`/versions/${version}/${action === "accept" ? "approve" : "reject"}`,
          body,
        }),
        details: () => dossier(agentId, version, null, {}),
      })),
  });
}

/** @param {Api["OpenGate"][]} gates */
function workflowGates(gates) {
  const prompt = (/** @type {Api["OpenGate"]} */ { data }) =>
    /** @type {{title?: string, description?: string, artifactData?: unknown}} */ (data ?? {});
  /** @param {Api["OpenGate"]} gate */
  const details = async (gate) => {
    const [{ variables }, { title, description, artifactData }] = [
      /** @type {Api["Snapshot"]} */ (await ask(path`/v1/runs/${gate.runId}`)),
      prompt(gate),
    ];
    return [
      facts({ Asks: title, Description: description, Started: gate.startedBy, Expires: time(gate.expiresAt) }),
      artifactData != null && [h("h3", {}, "To approve"), json(artifactData)],
      h("h3", {}, "The run's inputs and variables"),
      json(variables),
    ];
  };
  return table(gates, ({ runId, interruptId }) => `${runId} ${interruptId}`, {
    Workflow: ({ runId, workflowId }) => link(path`/console/runs/${runId}`, workflowId),
    Gate: (gate) => [prompt(gate).title ?? gate.nodeId, h("div.faint", {}, prompt(gate).description)],
    Asked: ({ requestedAt, startedBy }) => [time(requestedAt), " ", faint(startedBy)],
    Actions: (gate) =>
      votes(`${gate.workflowId} at ${gate.nodeId}`, (action) => ({
        ...voteAt(gate.runId, gate.nodeId, action),
        details: () => details(gate),
      })),
  });
}

/** The vote goes to the run that was shown, so it cannot count for a later request.
 * @param {string} run @param {string} node @param {string} action @returns {Pick<Action, "change" | "result">} */
function voteAt(run, node, action) {
  return {
    change: ({ reason }) => ({
      url: path`/v1/runs/${run}/interrupts/${node}`,
      body: { resumeValue: { action, feedback: reason } },
    }),
    async result(/** @type {Api["Controlled"]} */ { status }) {
      if (action !== "accept" || status === "completed") return "done";
      if (status !== "failed") return "your vote is counted";
      const failed = /** @type {Api["Snapshot"] | undefined} */ (
        await ask(path`/v1/runs/${run}`).catch(() => undefined)
      );
      throw new Error(
        `your vote was counted, but what it approved failed, ${failed?.error?.message ?? "as its run shows"}`,
      );
    },
  };
}

/** @param {string} subject @param {(action: string) => Pick<Action, "change" | "result" | "details">} vote */
function votes(subject, vote) {
  const scope = "approvals:respond";
  return h(
    "div.row",
    {},
    button({ ...vote("accept"), subject, scope, label: "Approve" }),
    button({ ...vote("reject"), subject, scope, label: "Reject", isFinal: true }),
  );
}
