import { h } from "../dom.js";
import { filtered, filters, gather, more, table } from "../lists.js";
import { badge, card, empty, faint, heading, json, time } from "../parts.js";

/** @type {Page} */
export async function audit(_, query) {
  const form = filters(query, [
    ["principal", "Principal"],
    ["action", "Action starts with"],
    ["resource", "Resource contains"],
    ["outcome", "Outcome", ["allowed", "denied", "refused"]],
    ["since", "From", "datetime-local"],
    ["until", "To", "datetime-local"],
  ]);
  const proof = empty("To check the hash chain and its signatures:", "pinion audit verify");
  return {
    title: "Audit",
    body: [heading("Audit log"), card("", form, h("div", {}, await filtered(list(query))), proof)],
  };
}

/** The form's times are local. One that is no time is left for the server to name.
 * @param {string | null} local @param {number} laterMs */
function moment(local, laterMs) {
  const ms = Date.parse(local ?? "");
  return Number.isNaN(ms) ? local : new Date(ms + laterMs).toISOString();
}

/** @param {URLSearchParams} query */
async function list(query) {
  // "To" includes the whole of its minute.
  const period = { since: moment(query.get("since"), 0), until: moment(query.get("until"), 59_999) };
  /** @type {{items: Api["AuditEntry"][], cursor?: string}} */
  const { items, cursor } = await gather("/host/pinion/audit", { ...Object.fromEntries(query), ...period }, "entries");
  const rows = table(
    items,
    ({ seq }) => seq,
    {
      When: ({ at }) => time(at),
      Who: ({ principal }) => principal,
      Action: ({ action, details }) => (details ? h("details", {}, h("summary", {}, action), json(details)) : action),
      Resource: ({ resource }) => resource,
      Outcome: ({ outcome }) => badge(outcome),
    },
    faint(cursor ? "None of the entries looked at so far matches." : "No entry matches."),
  );
  return [rows, more(query, cursor, "Older entries")];
}
