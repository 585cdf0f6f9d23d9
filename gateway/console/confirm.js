// Every change is a button that first says what will happen.

import { ask, session } from "./api.js";
import { h, patch, submitted } from "./dom.js";

/**
 * @typedef {object} Action
 * @property {string} label
 * @property {string} subject
 * @property {Api["Scope"]} scope
 * @property {string} effect What will happen.
 * @property {string} url
 * @property {(fields: Record<string, string>) => object} body
 * @property {() => Child} [fields] Besides the reason.
 * @property {boolean} [isFinal]
 */

/** @param {Action} action */
export function button(action) {
  const { label, subject, scope, isFinal } = action;
  const isAllowed = session.identity?.scopes.includes(scope);
  const title = isAllowed ? null : `Your key lacks the scope ${scope}`;
  const attributes = {
    "aria-label": `${label} ${subject}`,
    disabled: !isAllowed,
    title,
    onclick: () => confirm(action),
  };
  return h(isFinal ? "button.bad" : "button", attributes, label);
}

/** @param {Action} action */
function confirm({ label, subject, effect, url, body, fields }) {
  const [problem, proceed] = [h("p.bad", { role: "alert" }), h("button.main", {}, label)];
  const onsubmit = submitted(async ({ reason, ...rest }) => {
    proceed.toggleAttribute("disabled", true);
    try {
      /** @type {{awaitsApproval?: unknown, approvalRunId?: string}} */
      const answer = await ask(url, body(reason ? { reason, ...rest } : rest));
      const waits = answer.awaitsApproval || answer.approvalRunId;
      dispatchEvent(
        new CustomEvent("changed", { detail: `${label} ${subject}: ${waits ? "it waits for approval" : "done"}.` }),
      );
      dialog.close();
    } catch (error) {
      patch(problem, /** @type {Error} */ (error).message);
      proceed.removeAttribute("disabled");
    }
  });
  const form = h(
    "form.stack",
    { onsubmit },
    h("h2", { id: "question" }, `${label} ${subject}?`),
    h("p", { id: "effect" }, effect),
    fields?.(),
    h("label", {}, "Reason (optional)", h("input", { name: "reason", maxlength: 512, autocomplete: "off" })),
    problem,
    h("div.row", {}, h("button.end", { type: "button", onclick: () => dialog.close() }, "Cancel"), proceed),
  );
  const attributes = { "aria-labelledby": "question", "aria-describedby": "effect", onclose: () => dialog.remove() };
  const dialog = /** @type {HTMLDialogElement} */ (h("dialog", attributes, form));
  document.body.append(dialog);
  dialog.showModal();
}
