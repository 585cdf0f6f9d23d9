// What several pages show.

import { PREFIX, ROOT, path } from "./api.js";
import { h } from "./dom.js";

const TONES = {
  good: /^(active|completed|promoted|allowed|leader|drained|passed)$/,
  bad: /^(failed|rolled-back|aborted|demoted|denied|refused|frozen|drift|not answering|P\d)$/,
  canary: /^(paused|waiting.*|learner|standby)$/,
  primary: /^running$/,
};

/** @param {string} url With the prefix. */
export function go(url) {
  history.pushState(null, "", url);
  dispatchEvent(new PopStateEvent("popstate"));
}

/** @param {News} news */
export function announce(news) {
  dispatchEvent(new CustomEvent("news", { detail: news }));
}

/** @param {string} href A page of this console if it begins with `/console`. @param {Child} label */
export const link = (href, label) => h("a", { href: href.startsWith("/console") ? PREFIX + href : href }, label);
export const faint = (/** @type {Child} */ text) => h("span.faint", {}, text);
export const count = (/** @type {number} */ number) => number.toLocaleString("en");
export const counted = (/** @type {number} */ number, /** @type {string} */ what) =>
  `${count(number)} ${what}${number === 1 ? "" : "s"}`;
export const agentLink = (/** @type {string} */ id) => link(path`/console/agents/${id}`, id);
export const runLink = (/** @type {string} */ id) => link(path`/console/runs/${id}`, h("code", {}, id));
export const problem = (/** @type {string} */ text) => h("p.bad", { role: "alert" }, text);
/** Three digits of a number of any size. */
export const rounded = (/** @type {number} */ value) =>
  value.toLocaleString("en", { maximumSignificantDigits: 3, notation: value < 10_000 ? "standard" : "compact" });

const SHOWN_CHARS = 50_000;

/** @param {unknown} value */
export function json(value) {
  const text = JSON.stringify(value, null, 2) ?? "";
  return h(
    "pre",
    {},
    text.slice(0, SHOWN_CHARS),
    text.length > SHOWN_CHARS && `\n… and ${count(text.length - SHOWN_CHARS)} more characters`,
  );
}

/** @param {string} word */
export function badge(word) {
  return h(`span.badge.${Object.entries(TONES).find(([, words]) => words.test(word))?.[0] ?? "faint"}`, {}, word);
}

/** @param {string | null | undefined} at */
export function time(at) {
  const shown = at && new Date(at).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
  return shown && h("time", { datetime: at, title: at }, shown);
}

/** @param {number} ms */
export function duration(ms) {
  const units = /** @type {const} */ ([
    ["d", 86_400_000],
    ["h", 3_600_000],
    ["min", 60_000],
    ["s", 1_000],
  ]);
  const [unit, size] = units.find(([, size]) => ms >= size) ?? ["ms", 1];
  return `${Number((ms / size).toFixed(1))} ${unit}`;
}

/** @param {string} title @param {Child} [beside] @param {Child} [actions] */
export function heading(title, beside, actions) {
  return h("div.row.heading", {}, h("h1", {}, title), beside, h("div.row.end", {}, actions));
}

/** @param {string} title @param {Child[]} content */
export function card(title, ...content) {
  return h("section.card", { "data-key": title || null }, title && h("h2", {}, title), content);
}

/** A line to type, which can be copied. @param {string} line */
export function typed(line) {
  const copy = async (/** @type {Event} */ { target }) => {
    // Without HTTPS there is no clipboard, and the text is then left selected.
    getSelection()?.selectAllChildren(/** @type {Node} */ (/** @type {Element} */ (target).previousSibling));
    const isCopied = await navigator.clipboard?.writeText(line).then(
      () => true,
      () => false,
    );
    announce({ tone: "good", text: isCopied ? "Copied." : "It is selected, for you to copy." });
  };
  return h(
    "div.typed",
    {},
    h("pre", {}, line),
    h("button", { type: "button", "aria-label": `Copy ${line}`, onclick: copy }, "Copy"),
  );
}

/** A command for this server. @param {string} line */
export const command = (line) => typed(`${line} --url ${ROOT}`);

/** @param {string} text @param {string} line A command that would help. */
export function empty(text, line) {
  return [h("p.faint", {}, text), command(line)];
}

/** @param {Record<string, Child>} facts Those with no value are left out. */
export function facts(facts) {
  const pairs = Object.entries(facts).filter(([, value]) => value);
  return h(
    "dl",
    {},
    pairs.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );
}

/** @param {string} label @param {string} name @param {string[]} choices */
export function choice(label, name, choices) {
  return h(
    "label",
    {},
    label,
    h(
      "select",
      { name },
      choices.map((each) => h("option", {}, each)),
    ),
  );
}
