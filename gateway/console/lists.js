// Tables, their filters, and the search for what fills them.

import { Refusal, ask, search } from "./api.js";
import { h, submitted } from "./dom.js";
import { go, link, problem } from "./parts.js";

const PAGE = 50;
/** How long to go on looking: for more, and for anything at all. */
const [FOR_MORE_MS, FOR_ANY_MS] = [1_000, 30_000];

/** @template T @param {T[]} items @param {(item: T) => unknown} key Tells a row from the others, through every refresh.
 * @param {Record<string, (item: T) => Child>} columns @param {Child} [otherwise] */
export function table(items, key, columns, otherwise) {
  if (!items.length) return otherwise;
  const cell = (/** @type {string} */ label, /** @type {Child} */ content) =>
    h("td", { "data-label": label }, content ? h("div", {}, content) : null);
  const rows = items.map((item) =>
    h(
      "tr",
      { "data-key": String(key(item)) },
      Object.entries(columns).map(([label, of]) => cell(label, of(item))),
    ),
  );
  const labels = Object.keys(columns).map((label) => h("th", { scope: "col" }, label));
  return h("table", {}, h("thead", {}, h("tr", {}, labels)), h("tbody", {}, rows));
}

/** A form that keeps its values in the URL. A field's kind is its choices, or the type of its input.
 * @param {URLSearchParams} query @param {[name: string, label: string, kind?: string[] | string][]} fields */
export function filters(query, fields) {
  const inputs = fields.map(([name, label, kind]) => {
    const option = (/** @type {string} */ value) =>
      h("option", { value, selected: value === query.get(name) }, value || "any");
    const input = Array.isArray(kind)
      ? h("select", { name }, ["", ...kind].map(option))
      : h("input", { name, type: kind, value: query.get(name) });
    return h("label", {}, label, input);
  });
  const onsubmit = submitted((values) => go(location.pathname + search(values)));
  return h("form.row", { role: "search", "aria-label": "Filter", onsubmit }, inputs, h("button", {}, "Filter"));
}

/** Shows what is wrong with a filter in place of its results, so that the form stays there to be mended.
 * @param {Promise<Child>} results */
export function filtered(results) {
  return results.catch((error) => {
    if (!(error instanceof Refusal && [400, 404].includes(error.status))) throw error;
    return problem(error.message);
  });
}

/** The server looks through only so much for one page, which may then be short or empty. This asks for the next ones too.
 * @template T @param {string} url @param {Record<string, string | null | undefined>} query @param {string} field Holds the items.
 * @returns {Promise<{items: T[], cursor?: string}>} */
export async function gather(url, query, field) {
  const [items, began, place] = [/** @type {T[]} */ ([]), Date.now(), location.href];
  let cursor = query.cursor ?? undefined;
  do {
    /** @type {Record<string, any>} */
    const page = await ask(url + search({ ...query, cursor }));
    items.push(...page[field]);
    cursor = page.nextCursor;
  } while (
    cursor &&
    items.length < PAGE &&
    place === location.href &&
    Date.now() - began < (items.length ? FOR_MORE_MS : FOR_ANY_MS)
  );
  return { items, cursor };
}

/** @param {URLSearchParams} query @param {string | number | null | undefined} cursor @param {string} label */
export function more(query, cursor, label) {
  return cursor ? h("p", {}, link(search({ ...Object.fromEntries(query), cursor }), label)) : null;
}
