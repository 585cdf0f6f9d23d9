// Finds the page for the URL, and keeps it fresh.

import { Refusal, ask, session } from "./api.js";
import { h, patch, submitted } from "./dom.js";
import { agent } from "./pages/agent.js";
import { agents } from "./pages/agents.js";
import { approvals } from "./pages/approvals.js";
import { audit } from "./pages/audit.js";
import { cluster } from "./pages/cluster.js";
import { rollout } from "./pages/rollout.js";
import { run } from "./pages/run.js";
import { runs } from "./pages/runs.js";
import { card, empty, faint, go, heading, link } from "./parts.js";

const REFRESH_MS = 1_500;
const NEWS_MS = 5_000;
const THEME = "pinion.theme";
const SECTIONS = ["Agents", "Runs", "Approvals", "Audit", "Cluster"];
/** @type {[RegExp, Page][]} */
const PAGES = [
  [/^(?:agents)?$/, agents],
  [/^agents\/([^/]+)$/, agent],
  [/^agents\/([^/]+)\/rollouts\/([^/]+)$/, rollout],
  [/^runs$/, runs],
  [/^runs\/([^/]+)$/, run],
  [/^approvals$/, approvals],
  [/^audit$/, audit],
  [/^cluster$/, cluster],
];

const [top, notice, main] = ["top", "notice", "page"].map(
  (id) => /** @type {HTMLElement} */ (document.getElementById(id)),
);
const place = () => location.pathname.replace(/^\/console\/?|\/$/g, "");
let [turn, timer, shownUrl, news] = [0, 0, "", { text: "", until: 0 }];

function switchTheme() {
  const now = localStorage.getItem(THEME) ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  localStorage.setItem(THEME, now === "dark" ? "light" : "dark");
  showTop();
}

/** @param {string} [key] */
function useKey(key) {
  session.use(key);
  refresh();
}

function showTop() {
  document.documentElement.dataset.theme = localStorage.getItem(THEME) ?? "";
  const { identity } = session;
  const sections = SECTIONS.map((name) => {
    const isCurrent = (place() || "agents").startsWith(name.toLowerCase());
    return h("a", { href: `/console/${name.toLowerCase()}`, "aria-current": isCurrent && "page" }, name);
  });
  patch(top, [
    h("b.row", {}, h("img", { src: "/console/icon.svg", alt: "", width: 22, height: 22 }), "Pinion"),
    identity && h("nav", { "aria-label": "Sections" }, sections),
    h(
      "div.row.end",
      {},
      identity &&
        h("span.faint", { title: `${identity.roles.join(", ")} in the tenant ${identity.tenant}` }, identity.principal),
      h("button", { onclick: switchTheme }, "Theme"),
      identity && h("button", { onclick: () => useKey() }, "Sign out"),
    ),
  ]);
}

/** @param {string} [problem] */
function signIn(problem) {
  const form = h(
    "form.stack",
    { onsubmit: submitted(({ key }) => useKey(key)) },
    h("h1", {}, "Sign in"),
    h(
      "label",
      {},
      "API key",
      h("input", { name: "key", type: "password", required: true, autocomplete: "current-password" }),
    ),
    h("p.bad", { role: "alert" }, problem),
    h("button.main", {}, "Sign in"),
  );
  const hint = empty(
    "It is kept in this tab only. A new server's first key is in its data directory:",
    "cat pinion-data/admin.key",
  );
  return { title: "Sign in", body: h("div.narrow", {}, card("", form, hint)) };
}

async function load() {
  if (!session.key()) return signIn();
  session.identity ??= await ask("/host/pinion/whoami");
  for (const [pattern, page] of PAGES) {
    const found = pattern.exec(place());
    if (found) return page(found.slice(1).map(decodeURIComponent), new URLSearchParams(location.search));
  }
  throw new Error("the console has no such page");
}

/** @param {Error} error */
function failure(error) {
  if (error instanceof Refusal && error.status === 401) {
    session.use();
    return signIn(`That key does not work: ${error.message}`);
  }
  const body = [heading("This cannot be shown"), card("", h("p", {}, error.message), link("/console", "All agents"))];
  return { title: "Error", body };
}

async function refresh() {
  const mine = ++turn;
  clearTimeout(timer);
  const result = await load().catch((/** @type {Error} */ error) => error);
  if (mine !== turn) return;
  const isOutage = result instanceof Refusal && result.isOutage;
  const url = location.pathname + location.search;
  if (!isOutage) {
    const { title, body } = result instanceof Error ? failure(result) : result;
    const shown = `${url} ${title}`;
    if (shown !== shownUrl) main.replaceChildren();
    patch(main, body);
    if (shown !== shownUrl) {
      (session.key() ? main : main.querySelector("input"))?.focus({ preventScroll: true });
      scrollTo(0, 0);
    }
    [shownUrl, document.title] = [shown, `${title} · Pinion`];
  } else if (!shownUrl.startsWith(`${url} `)) {
    patch(main, faint("Waiting for the server…"));
    shownUrl = "";
  }
  showTop();
  const trouble = isOutage && h("p.bad", {}, `Not live: ${result.message}. Trying again…`);
  patch(notice, trouble || (Date.now() < news.until && h("p.good", {}, news.text)));
  if (session.key() && !document.hidden) timer = setTimeout(refresh, REFRESH_MS);
}

addEventListener("click", (event) => {
  const href = /** @type {Element} */ (event.target).closest("a")?.getAttribute("href");
  if (!href?.startsWith("/console") || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  go(href);
});
addEventListener("changed", (event) => {
  news = { text: /** @type {CustomEvent<string>} */ (event).detail, until: Date.now() + NEWS_MS };
  refresh();
});
addEventListener("popstate", refresh);
document.addEventListener("visibilitychange", () => session.key() && refresh());
refresh();
