import { ask, search } from "../api.js";
import { h } from "../dom.js";
import { filters, more, table } from "../lists.js";
import { agentLink, card, count, empty, faint, heading } from "../parts.js";
import { lanes, rolloutLink } from "../release.js";

/** @type {Page} */
export async function agents(_, query) {
  /** @type {Api["Overview"]} */
  const page = await ask(
    `/host/pinion/overview${search({ search: query.get("search"), cursor: query.get("cursor") })}`,
  );
  const none = query.get("search")
    ? faint("No agent's id contains that.")
    : empty("There is no agent yet. Publish one:", "pinion publish support 1.0.0 --endpoint http://127.0.0.1:9001/");
  const list = table(
    page.agents,
    ({ status }) => status.agentId,
    {
      Agent: ({ status }) => h("b", {}, agentLink(status.agentId)),
      Channels: (agent) => lanes(agent) ?? faint("nothing is deployed"),
      Rollout: ({ status, rollout, underWay }) =>
        (underWay?.length ? underWay : [rollout]).map((each) => each && rolloutLink(each, status)),
      Incidents: ({ openIncidents }) => (openIncidents ? h("span.bad", {}, `${openIncidents} open`) : null),
    },
    none,
  );
  const body = card("", filters(query, [["search", "Id contains"]]), list, more(query, page.nextCursor, "Next page"));
  return { title: "Agents", body: [heading("Agents", faint(count(page.total))), body] };
}
