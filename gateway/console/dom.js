// Building and updating elements. A string only ever becomes a text node, so no answer can become markup.

const SVG_TAGS = new Set(["svg", "rect", "line", "polyline", "text"]);
const HANDLERS = /** @type {const} */ (["onclick", "onsubmit"]);
/** Control characters, and those that would reorder the text around them. */
const UNPRINTABLE = /(?![\n\t])[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu;

/** @param {Child} child @returns {Node[]} */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child instanceof Node) return [child];
  if (!child && child !== 0) return [];
  const spelled = (/** @type {string} */ letter) => `\\u${letter.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return [document.createTextNode(String(child).replace(UNPRINTABLE, spelled))];
}

/**
 * @param {string} name A tag, with any classes after dots.
 * @param {Record<string, unknown>} attributes
 * @param {Child[]} children
 */
export function h(name, attributes = {}, ...children) {
  const [tag, ...classes] = name.split(".");
  const space = SVG_TAGS.has(tag) ? "http://www.w3.org/2000/svg" : "http://www.w3.org/1999/xhtml";
  const element = /** @type {HTMLElement} */ (document.createElementNS(space, tag));
  element.classList.add(...classes.filter(Boolean));
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") Object.assign(element, { [key]: value });
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : String(value));
  }
  element.append(...nodes(children));
  return element;
}

/** Changes only what differs, so that a refresh keeps focus, selection and what is being typed.
 * @param {Element} parent @param {Child} content */
export function patch(parent, content) {
  const [had, wanted] = [[...parent.childNodes], nodes(content)];
  had.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((next, index) => {
    const old = had[index];
    if (!old) parent.append(next);
    else if (old.nodeName !== next.nodeName) old.replaceWith(next);
    else if (old instanceof Element) update(/** @type {HTMLElement} */ (old), /** @type {HTMLElement} */ (next));
    else if (old.nodeValue !== next.nodeValue) old.nodeValue = next.nodeValue;
  });
}

/** @param {HTMLElement} old @param {HTMLElement} next */
function update(old, next) {
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !next.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of next.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const handler of HANDLERS) Object.assign(old, { [handler]: next[handler] });
  patch(old, [...next.childNodes]);
}

/** @param {(fields: Record<string, string>) => void} take */
export function submitted(take) {
  return (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    const fields = [...new FormData(/** @type {HTMLFormElement} */ (event.target))];
    take(Object.fromEntries(fields.map(([name, value]) => [name, String(value).trim()])));
  };
}
