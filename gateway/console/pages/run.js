import { ask, path, search } from "../api.js";
import { h } from "../dom.js";
import { more } from "../lists.js";
import {
  agentLink,
  badge,
  card,
  command,
  duration,
  facts,
  faint,
  heading,
  json,
  link,
  rounded,
  runLink,
  time,
} from "../parts.js";

const SHOWN_EVENTS = 200;
/** Child runs nest no deeper. */
const MOST_PARENTS = 17;

/** @type {Page} */
export async function run([id], query) {
  const cursor = Number(query.get("cursor") ?? -1);
  /** @type {[Api["Snapshot"], Api["RunSummary"], Api["ExplanationDetail"], Api["EventPage"], Child[]]} */
  const [run, { metrics = {} }, why, log, family] = await Promise.all([
    ask(path`/v1/runs/${id}`),
    ask(path`/host/pinion/runs/${id}`),
    ask(path`/host/pinion/runs/${id}/explain`),
    // From the last event of the page before, since with nothing to give this route would wait for news.
    ask(path`/v1/runs/${id}/events/poll` + search({ timeout: 1, afterSequence: cursor > 0 ? cursor - 1 : null })),
    ancestry(id),
  ]);
  const since = (/** @type {string} */ at) => duration(Math.max(0, Date.parse(at) - Date.parse(run.startedAt)));
  const about = facts({
    Workflow: run.workflowId,
    Started: [time(run.startedAt), ` by ${run.owner.principal}`],
    Took: run.completedAt && since(run.completedAt),
    "Run key": why.runKey,
    "Routing key": why.routingKey,
    Session: why.session?.key,
    Numbers: Object.entries(metrics)
      .map(([name, value]) => `${name} ${rounded(value)}`)
      .join(", "),
    "Forked from": run.sourceRunId && runLink(run.sourceRunId),
    Error: run.error && h("span.bad", {}, `${run.error.code}: ${run.error.message}`),
  });
  const pins = why.pins.map(({ agentId, version, revision, reason }) =>
    h("p", {}, agentLink(agentId), " ", h("b", {}, version), `: at revision ${revision}, ${reason}.`),
  );
  const events = log.events.filter(({ sequence }) => sequence > cursor).slice(0, SHOWN_EVENTS);
  const timeline = events.map(({ type, nodeId, timestamp, payload }) => {
    const summary = h(
      "summary",
      {},
      h(type.endsWith("failed") ? "b.bad" : "b", {}, type),
      " ",
      nodeId,
      " ",
      faint(`+${since(timestamp)}`),
    );
    return h("li", {}, h("details", {}, summary, json(payload)));
  });
  const body = [
    heading(`Run ${id}`, badge(run.status)),
    h(
      "div.grid",
      {},
      card("Summary", about),
      card("Why this version", pins.length ? pins : faint("It calls no agent.")),
      card(
        "Ancestry",
        h(
          "ol.timeline",
          {},
          family.map((line) => h("li", {}, line)),
        ),
        family.length === 1 && faint("No other run started it."),
      ),
    ),
    card(
      "Events",
      h("ol.timeline", {}, timeline),
      !events.length && faint("There is no later event yet."),
      more(query, events.length === SHOWN_EVENTS ? events.at(-1)?.sequence : null, "Later events"),
    ),
  ];
  return { title: `Run ${id}`, body };
}

/** From the oldest known run down to this one. Another host is linked to, and never sent this host's key.
 * @param {string} id @returns {Promise<Child[]>} */
async function ancestry(id) {
  const lines = [];
  for (let next = id; lines.length < MOST_PARENTS; ) {
    /** @type {Api["Ancestry"] | undefined} */
    const found = await ask(path`/v1/runs/${next}/ancestry`).catch(() => undefined);
    lines.unshift([runLink(next), faint(found ? ` on ${found.hostId}` : " cannot be read")]);
    if (!found?.parent) break;
    const { runId, hostId, wellKnownUrl, cause } = found.parent;
    if (wellKnownUrl || hostId !== found.hostId) {
      const base = /^(https?:\/\/.+)\/\.well-known\/openwop$/.exec(wellKnownUrl ?? "")?.[1];
      const name = h("code", {}, runId);
      lines.unshift([
        base ? link(base + path`/console/runs/${runId}`, name) : name,
        faint(` on ${hostId}${base ? ` (${base})` : ""}, by ${cause}, as the caller claims. For the whole chain:`),
        command(`pinion trace ${id}`),
      ]);
      break;
    }
    next = runId;
  }
  return lines;
}
