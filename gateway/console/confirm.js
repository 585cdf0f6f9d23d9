// Every change is a button whose dialog shows the server's own preview of it. The change is then made at that preview's
// revision, so it does what was shown, or nothing.

import { Refusal, ask, session } from "./api.js";
import { h, patch, submitted, valuesOf } from "./dom.js";
import { announce, faint } from "./parts.js";

/**
 * @typedef {object} Action
 * @property {string} label
 * @property {string} subject
 * @property {Api["Scope"]} scope
 * @property {(fields: Record<string, string>) => Change} change It throws if the fields make none.
 * @property {() => Child} [fields] Besides the reason.
 * @property {(change: Change) => Promise<Child>} [details] More to know before deciding.
 * @property {(answer: any) => Promise<string>} [result] What came of it, in words. It throws if that is a failure.
 * @property {boolean} [hasNoReason]
 * @property {boolean} [isFinal]
 */

/** @param {Action} action */
export function button(action) {
  const { label, subject, scope, isFinal } = action;
  const isAllowed = session.identity?.scopes.includes(scope);
  const attributes = {
    "data-key": label,
    "aria-label": `${label} ${subject}`,
    disabled: !isAllowed,
    title: isAllowed ? null : `Your key lacks the scope ${scope}`,
    onclick: () => new Dialog(action),
  };
  return h(isFinal ? "button.bad" : "button", attributes, label);
}

const messageOf = (/** @type {unknown} */ error) => /** @type {Error} */ (error).message;

/** @param {{awaitsApproval?: boolean, approvalRunId?: string}} answer */
async function plainResult({ awaitsApproval, approvalRunId }) {
  return awaitsApproval || approvalRunId ? "it waits for approval" : "done";
}

class Dialog {
  effect = h("div", { id: "effect", "aria-live": "polite" });
  details = h("div");
  problem = h("p.bad", { role: "alert" });
  proceed = /** @type {HTMLButtonElement} */ (h("button.main"));
  /** Counts previews, so that a late one is not shown for newer fields. */
  turn = 0;
  revision = "";
  /** The same request is sent again under the same key, so that it is not made twice. */
  sent = { request: "", key: "" };
  /** The failure to keep on the page if the dialog is closed now. */
  failure = "";

  /** @param {Action} action */
  constructor(action) {
    const { label, subject, fields, details, hasNoReason } = action;
    this.action = action;
    this.proceed.append(label);
    const content = [
      h("h2", { id: "question" }, `${label} ${subject}?`),
      fields && h("div.stack", { oninput: () => this.preview("") }, fields()),
      this.effect,
      details && this.details,
      !hasNoReason &&
        h("label", {}, "Reason (optional)", h("input", { name: "reason", maxlength: 512, autocomplete: "off" })),
      this.problem,
      h(
        "div.row",
        {},
        h("button.end", { type: "button", onclick: () => this.element.close() }, "Cancel"),
        this.proceed,
      ),
    ];
    this.form = /** @type {HTMLFormElement} */ (h("form.stack", { onsubmit: submitted(() => this.make()) }, content));
    const attributes = { "aria-labelledby": "question", "aria-describedby": "effect", onclose: () => this.closed() };
    this.element = /** @type {HTMLDialogElement} */ (h(details ? "dialog.wide" : "dialog", attributes, this.form));
    document.body.append(this.element);
    this.element.showModal();
    this.preview("");
  }

  change() {
    const { reason, ...rest } = valuesOf(this.form);
    return this.action.change(reason ? { reason, ...rest } : rest);
  }

  /** @param {string} problem Stays in view meanwhile. */
  async preview(problem) {
    const mine = ++this.turn;
    const show = (/** @type {Element} */ place, /** @type {Child} */ content) =>
      mine === this.turn && patch(place, content);
    this.proceed.disabled = true;
    show(this.problem, problem);
    show(this.effect, h("p", {}, faint("Asking what this would do…")));
    try {
      const change = this.change();
      /** @type {Api["Preview"]} */
      const { revision, effects, warnings } = await ask(
        change.url.replace(/^\/(host\/pinion|v1)/, "/host/pinion/preview"),
        change.body,
      );
      if (mine !== this.turn) return;
      show(this.effect, [effects.map((text) => h("p", {}, text)), warnings.map((text) => h("p.warning", {}, text))]);
      [this.revision, this.proceed.disabled] = [revision, false];
      this.action.details?.(change).then(
        (content) => show(this.details, content),
        (error) => show(this.details, h("p.bad", {}, `The details cannot be shown: ${messageOf(error)}`)),
      );
    } catch (error) {
      const again =
        error instanceof Refusal &&
        error.isOutage &&
        h("button", { type: "button", onclick: () => this.preview("") }, "Try again");
      show(this.effect, again);
      show(this.details, null);
      show(this.problem, [problem, " ", messageOf(error)]);
    }
  }

  async make() {
    const { url, body } = this.change();
    const request = JSON.stringify([url, body, this.revision]);
    if (request !== this.sent.request)
      this.sent = { request, key: crypto.getRandomValues(new BigUint64Array(2)).join("-") };
    // Not `disabled`, which would take the focus from it.
    if (this.form.ariaBusy) return;
    [this.form.ariaBusy, this.failure] = ["true", ""];
    const { label, subject, result = plainResult } = this.action;
    try {
      const answer = await ask(url, body, {
        "idempotency-key": this.sent.key,
        "pinion-expected-revision": this.revision,
      });
      const news = await result(answer).then(
        (text) => /** @type {const} */ (["good", text]),
        (error) => /** @type {const} */ (["bad", messageOf(error)]),
      );
      announce({ tone: news[0], text: `${label} ${subject}: ${news[1]}.` });
      this.element.close();
    } catch (error) {
      this.failed(/** @type {Refusal} */ (error));
    }
    this.form.ariaBusy = null;
  }

  /** @param {Refusal} error */
  failed({ status, details, message }) {
    const isUnknown = status === 0 || details?.reason === "unconfirmed";
    this.failure = isUnknown ? "no answer came, so it may or may not have been done" : message;
    if (!this.element.open) this.closed();
    else if (details?.reason !== "stale-revision")
      patch(this.problem, [this.failure, isUnknown && ". Confirming again is safe."]);
    else {
      // The same key that confirmed the old words must not confirm the new ones unread.
      /** @type {HTMLElement} */ (this.proceed.previousSibling).focus();
      this.preview(`Not done: ${message}`);
    }
  }

  closed() {
    this.element.remove();
    if (this.failure) announce({ tone: "bad", text: `${this.action.label} ${this.action.subject}: ${this.failure}` });
  }
}
