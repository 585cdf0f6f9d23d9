// What several pages show.

import { path, search } from "./api.js";
import { h, submitted } from "./dom.js";

/** The share of failed runs above which a version is shown in red. */
const WORRYING = 0.05;
const TONES = {
  good: /^(active|completed|promoted|allowed|leader|drained)$/,
  bad: /^(failed|rolled-back|aborted|denied|refused|frozen|drift|P\d)$/,
  canary: /^(paused|waiting.*|learner|standby)$/,
  primary: /^running$/,
};

/** @param {string} url */
export function go(url) {
  history.pushState(null, "", url);
  dispatchEvent(new PopStateEvent("popstate"));
}

export const link = (/** @type {string} */ href, /** @type {Child} */ label) => h("a", { href }, label);
export const faint = (/** @type {Child} */ text) => h("span.faint", {}, text);
export const count = (/** @type {number} */ number) => number.toLocaleString("en");
export const agentLink = (/** @type {string} */ id) => link(path`/console/agents/${id}`, id);
export const runLink = (/** @type {string} */ id) => link(path`/console/runs/${id}`, h("code", {}, id));
export const json = (/** @type {unknown} */ value) => h("pre", {}, JSON.stringify(value, null, 2).slice(0, 50_000));

/** @param {Api["Rollout"]} rollout */
export function rolloutLink({ agentId, rolloutId, version, status }) {
  return [link(path`/console/agents/${agentId}/rollouts/${rolloutId}`, `Rollout of ${version}`), " ", badge(status)];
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
  return h("section.card", {}, title && h("h2", {}, title), content);
}

/** @param {string} text @param {string} command */
export function empty(text, command) {
  return [h("p.faint", {}, text), h("pre", {}, command)];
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

/** @template T @param {T[]} items @param {Record<string, (item: T) => Child>} columns @param {Child} [otherwise] */
export function table(items, columns, otherwise) {
  if (!items.length) return otherwise;
  const cell = (/** @type {string} */ label, /** @type {Child} */ content) =>
    h("td", { "data-label": label }, content ? h("div", {}, content) : null);
  const rows = items.map((item) =>
    h(
      "tr",
      {},
      Object.entries(columns).map(([label, of]) => cell(label, of(item))),
    ),
  );
  const labels = Object.keys(columns).map((label) => h("th", { scope: "col" }, label));
  return h("table", {}, h("thead", {}, h("tr", {}, labels)), h("tbody", {}, rows));
}

/** A form that keeps its values in the URL.
 * @param {URLSearchParams} query @param {[name: string, label: string, choices?: string[]][]} fields */
export function filters(query, fields) {
  const inputs = fields.map(([name, label, choices]) => {
    const option = (/** @type {string} */ value) =>
      h("option", { value, selected: value === query.get(name) }, value || "any");
    const input = choices
      ? h("select", { name }, ["", ...choices].map(option))
      : h("input", { name, value: query.get(name) });
    return h("label", {}, label, input);
  });
  const onsubmit = submitted((values) => go(location.pathname + search(values)));
  return h("form.row", { role: "search", onsubmit }, inputs, h("button", {}, "Filter"));
}

/** @param {URLSearchParams} query @param {string | number | null | undefined} cursor @param {string} label */
export function more(query, cursor, label) {
  return cursor ? h("p", {}, link(location.pathname + search({ ...Object.fromEntries(query), cursor }), label)) : null;
}

/** One channel's split, with how each side's newest runs have gone.
 * @param {string} name @param {Api["ChannelStatus"]} channel @param {Api["AgentHealth"]} agent */
export function lane(name, { primary, canary }, { status, recent }) {
  const share = canary?.percent ?? 0;
  /** @param {string} tone @param {string} version @param {number} percent */
  const side = (tone, version, percent) => {
    const { runs, bad } = recent[version] ?? { runs: 0, bad: 0 };
    const health = h(
      bad > WORRYING * runs ? "span.bad" : "span.faint",
      {},
      runs ? `${bad} of the last ${runs} failed` : "no run has ended",
    );
    const isPaused = status.versions.some((each) => each.version === version && each.state === "paused");
    return h(
      "div",
      {},
      h(`b.${tone}`, {}, `${percent}% ${version}`),
      faint(" · "),
      isPaused ? badge("paused") : health,
    );
  };
  const bar = [
    primary && h("rect.primary", { width: "100%", height: 8 }),
    h("rect.canary", { x: `${100 - share}%`, width: `${share}%`, height: 8 }),
  ];
  return h(
    "div.lane",
    {},
    name,
    h("svg.split", { "aria-hidden": "true" }, bar),
    primary ? side("primary", primary, 100 - share) : faint("no primary"),
    canary && side("canary", canary.version, share),
  );
}

/** @param {Api["AgentHealth"]} agent */
export function lanes(agent) {
  const all = Object.entries(agent.status.channels).map(([name, channel]) => lane(name, channel, agent));
  return all.length ? all : null;
}

/** @param {Partial<Api["TransitionRequest"]>} request */
export function change({ transition, version, toState, canaryPercent, channel }) {
  const share = canaryPercent != null && `at ${canaryPercent}%`;
  return [transition, version, toState && `to ${toState}`, share, channel && `on ${channel}`].filter(Boolean).join(" ");
}
