// Building and updating elements. A string only ever becomes a text node, so no answer can become markup.

const SVG_TAGS = new Set(["svg", "rect", "line", "polyline", "text"]);
const HANDLERS = /** @type {const} */ (["onclick", "onsubmit", "oninput"]);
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

const keyOf = (/** @type {Node} */ node) => (node instanceof HTMLElement ? node.dataset.key : undefined);

/** Changes only what differs, so that a refresh keeps focus, selection and what is being typed. An element with `data-key`
 * only ever becomes one with the same key.
 * @param {Element} parent @param {Child} content
 * @param {boolean} [spares] Whether to keep buttons from moving under the pointer. */
export function patch(parent, content, spares = false) {
  const [had, wanted, focused] = [[...parent.childNodes], nodes(content), document.activeElement];
  const [keyed, plain] = [new Map(had.map((node) => [keyOf(node), node])), had.filter((node) => !keyOf(node))];
  let result = wanted.map((next) => {
    const old = keyOf(next) ? keyed.get(keyOf(next)) : plain.shift();
    if (old?.nodeName !== next.nodeName) return next;
    if (old instanceof Element) update(/** @type {HTMLElement} */ (old), /** @type {HTMLElement} */ (next), spares);
    else if (old.nodeValue !== next.nodeValue) old.nodeValue = next.nodeValue;
    return old;
  });
  if (spares && had.every(keyOf) && parent.matches(":hover:has(button)")) result = heldInPlace(had, result);
  had.filter((node) => !result.includes(node)).forEach((node) => node.remove());
  result.forEach(
    (node, index) => parent.childNodes[index] === node || parent.insertBefore(node, parent.childNodes[index] ?? null),
  );
  // Moving an element takes the focus from it.
  if (focused instanceof HTMLElement && focused.isConnected && focused !== document.activeElement)
    focused.focus({ preventScroll: true });
}

/** What is gone stays, struck out and inert, and what is new comes last.
 * @param {Node[]} had @param {Node[]} wanted */
function heldInPlace(had, wanted) {
  for (const node of had) if (node instanceof HTMLElement && !wanted.includes(node)) node.inert = true;
  return [...had, ...wanted.filter((node) => !had.includes(node))];
}

/** @param {HTMLElement} old @param {HTMLElement} next @param {boolean} spares */
function update(old, next, spares) {
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !next.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of next.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const handler of HANDLERS) Object.assign(old, { [handler]: next[handler] });
  patch(old, [...next.childNodes], spares);
}

/** @param {HTMLFormElement} form @returns {Record<string, string>} */
export function valuesOf(form) {
  return Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value).trim()]));
}

/** @param {(fields: Record<string, string>) => void} take */
export function submitted(take) {
  return (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    take(valuesOf(/** @type {HTMLFormElement} */ (event.target)));
  };
}
