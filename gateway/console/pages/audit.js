import { ask, search } from "../api.js";
import { h } from "../dom.js";
import { badge, card, empty, faint, filters, heading, json, more, table, time } from "../parts.js";

/** @type {Page} */
export async function audit(_, query) {
  /** @type {Api["AuditPage"]} */
  const { entries, nextCursor } = await ask(`/host/pinion/audit${search(Object.fromEntries(query))}`);
  const form = filters(query, [
    ["principal", "Principal"],
    ["action", "Action starts with"],
    ["resource", "Resource contains"],
    ["outcome", "Outcome", ["allowed", "denied", "refused"]],
  ]);
  const list = table(
    entries,
    {
      When: ({ at }) => time(at),
      Who: ({ principal }) => principal,
      Action: ({ action, details }) => (details ? h("details", {}, h("summary", {}, action), json(details)) : action),
      Resource: ({ resource }) => resource,
      Outcome: ({ outcome }) => badge(outcome),
    },
    faint("No entry matches."),
  );
  const proof = empty("To check the hash chain and its signatures:", "pinion audit verify");
  return {
    title: "Audit",
    body: [heading("Audit log"), card("", form, list, more(query, nextCursor, "Older entries"), proof)],
  };
}
