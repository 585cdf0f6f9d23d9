// Finds the page for the URL, and keeps it fresh.

import { PREFIX, Refusal, ask, search, session } from "./api.js";
import { h, patch, submitted } from "./dom.js";
import { trouble } from "./health.js";
import { agent } from "./pages/agent.js";
import { agents } from "./pages/agents.js";
import { approvals } from "./pages/approvals.js";
import { audit } from "./pages/audit.js";
import { cluster } from "./pages/cluster.js";
import { rollout } from "./pages/rollout.js";
import { run } from "./pages/run.js";
import { runs } from "./pages/runs.js";
import { find } from "./pages/search.js";
import { card, faint, go, heading, link, typed } from "./parts.js";

const REFRESH_MS = 1_500;
const HEALTH_MS = 3_000;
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
  [/^search$/, find],
  [/^approvals$/, approvals],
  [/^audit$/, audit],
  [/^cluster$/, cluster],
];

const [top, health, notice, main] = ["top", "health", "notice", "page"].map(
  (id) => /** @type {HTMLElement} */ (document.getElementById(id)),
);
const place = () => location.pathname.slice(PREFIX.length).replace(/^\/console\/?|\/$/g, "");
let [turn, timer, shownUrl, outage] = [0, 0, "", ""];
/** A success fades, and a failure stays until it is dismissed. @type {News[]} */
let news = [];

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
    return h("a", { href: `${PREFIX}/console/${name.toLowerCase()}`, "aria-current": isCurrent && "page" }, name);
  });
  const box = h("input", {
    name: "q",
    type: "search",
    "aria-label": "Find a run",
    placeholder: "Run id, run key or session",
  });
  const finder = h(
    "form.finder",
    {
      role: "search",
      "aria-label": "Runs",
      onsubmit: submitted(({ q }) => go(`${PREFIX}/console/search${search({ q })}`)),
    },
    box,
  );
  // With no leader a node cannot say whose a key is, and the cluster's page must still be in reach.
  const hasKey = !!session.key() && (!!identity || !!outage || place() === "cluster");
  patch(top, [
    h("b.row", {}, h("img", { src: `${PREFIX}/console/icon.svg`, alt: "", width: 22, height: 22 }), "Pinion"),
    hasKey && [h("nav", { "aria-label": "Sections" }, sections), finder],
    h(
      "div.row.end",
      { "data-key": "person" },
      identity &&
        h("span.faint", { title: `${identity.roles.join(", ")} in the tenant ${identity.tenant}` }, identity.principal),
      h("button", { "data-key": "theme", onclick: switchTheme }, "Theme"),
      hasKey && h("button", { "data-key": "out", onclick: () => useKey() }, "Sign out"),
    ),
  ]);
}

/** @param {News} [gone] */
function showNews(gone) {
  news = news.filter((each) => each !== gone);
  const line = (/** @type {News} */ each) =>
    h(
      `p.${each.tone}`,
      {},
      each.text,
      each.tone === "bad" && [" ", h("button", { onclick: () => showNews(each) }, "Dismiss")],
    );
  patch(notice, [outage && h("p.bad", {}, `Not live: ${outage}. Trying again…`), news.map(line)]);
  main.classList.toggle("stale", !!outage);
}

/** Apart from the page, whose own requests hang while there is no leader. */
async function watchCluster() {
  const details =
    session.key() && !document.hidden ? await ask("/host/pinion/cluster").catch(() => undefined) : undefined;
  const wrong = details && place() !== "cluster" && trouble(/** @type {Api["ClusterDetails"]} */ (details));
  patch(health, wrong ? h("p.bad", {}, wrong, " ", link("/console/cluster", "See the nodes")) : null);
  setTimeout(watchCluster, HEALTH_MS);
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
      "API key or token",
      h("input", { name: "key", type: "password", required: true, autocomplete: "current-password" }),
    ),
    h("p.bad", { role: "alert" }, problem),
    h("button.main", {}, "Sign in"),
  );
  const hint = [
    h("p.faint", {}, "It is kept in this tab only. A new server's first key is in its data directory:"),
    typed("cat pinion-data/admin.key"),
  ];
  return { title: "Sign in", body: h("div.narrow", {}, card("", form, hint)) };
}

/** @returns {ReturnType<Page>} */
async function load() {
  if (!session.key()) return signIn();
  if (!session.identity) {
    const key = session.key();
    const identified = ask("/host/pinion/whoami").then(
      (/** @type {any} */ found) => key === session.key() && (session.identity = found),
    );
    if (place() === "cluster") identified.catch(() => {});
    else await identified;
  }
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

/** @param {boolean} [isRoutine] Nobody asked for it, so it moves no button under the pointer. */
async function refresh(isRoutine = false) {
  const [mine, began, url] = [++turn, Date.now(), location.pathname + location.search];
  clearTimeout(timer);
  const isNew = !shownUrl.startsWith(`${url} `);
  const waiting = setTimeout(() => {
    if (mine !== turn || !isNew) return;
    main.replaceChildren(faint("Waiting for the server…"));
    shownUrl = "";
  }, REFRESH_MS);
  const result = await load().catch((/** @type {Error} */ error) => error);
  clearTimeout(waiting);
  if (mine !== turn) return;
  outage = result instanceof Refusal && result.isOutage ? result.message : "";
  if (!outage) {
    const { title, body } = result instanceof Error ? failure(result) : result;
    const [shown, hadFocus] = [`${url} ${title}`, main.contains(document.activeElement)];
    if (shown !== shownUrl) main.replaceChildren();
    patch(main, body, isRoutine);
    if (shown !== shownUrl) scrollTo(0, 0);
    if (shown !== shownUrl || (hadFocus && document.activeElement === document.body)) {
      (session.key() ? main : main.querySelector("input"))?.focus({ preventScroll: true });
    }
    [shownUrl, document.title] = [shown, `${title} · Pinion`];
  } else if (isNew) {
    main.replaceChildren(faint("Waiting for the server…"));
    shownUrl = "";
  }
  showTop();
  showNews();
  // A page that was long in the finding is asked for less often.
  const pause = outage ? REFRESH_MS : Math.max(REFRESH_MS, 2 * (Date.now() - began));
  if (session.key() && !document.hidden && !("isStill" in result && result.isStill))
    timer = setTimeout(refresh, pause, true);
}

addEventListener("click", (event) => {
  const anchor = /** @type {Element} */ (event.target).closest("a");
  const isOurs = anchor?.origin === location.origin && anchor.pathname.startsWith(`${PREFIX}/console`) && !anchor.hash;
  if (!isOurs || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  document.querySelector("dialog")?.close();
  go(anchor.href);
});
addEventListener("news", (event) => {
  const added = /** @type {CustomEvent<News>} */ (event).detail;
  news = [...news.filter(({ tone }) => tone === "bad").slice(-2), added];
  if (added.tone === "good") setTimeout(showNews, NEWS_MS, added);
  showNews();
  refresh();
});
addEventListener("popstate", () => refresh());
document.addEventListener("visibilitychange", () => session.key() && refresh());
refresh();
watchCluster();
