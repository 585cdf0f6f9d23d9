import { Refusal, ask, path } from "../api.js";
import { h } from "../dom.js";
import { filtered, gather } from "../lists.js";
import { card, faint, heading, link } from "../parts.js";
import { runTable } from "./runs.js";

const KEYS = { runKey: "run key", sessionKey: "session", routingKey: "routing key" };

/** It reads through many runs, so it is not refreshed. @type {Page} */
export async function find(_, query) {
  const sought = query.get("q")?.trim() ?? "";
  const found = sought
    ? await filtered(results(sought, query))
    : faint("Type a run's id, its run key, its session or its routing key.");
  return { title: "Search", body: [heading("Search", h("code", {}, sought)), card("", found)], isStill: true };
}

/** @param {string} sought @param {URLSearchParams} query */
async function results(sought, query) {
  const only = query.get("by");
  const byKey = Object.entries(KEYS)
    .filter(([key]) => !only || key === only)
    .map(async ([key, note]) => {
      /** @type {{items: Api["RunSummary"][], cursor?: string}} */
      const { items, cursor } = await gather(
        "/host/pinion/runs",
        { [key]: sought, cursor: query.get("cursor") },
        "runs",
      );
      const older =
        cursor &&
        h(
          "p",
          {},
          link(`?${new URLSearchParams({ q: sought, by: key, cursor })}`, `Look through older runs for this ${note}`),
        );
      return { runs: items.map((run) => ({ ...run, note })), older };
    });
  const [run, ...lists] = await Promise.all([only ? undefined : byId(sought), ...byKey]);
  const all = [...(run ? [{ ...run, note: "id" }] : []), ...lists.flatMap(({ runs }) => runs)];
  const distinct = all.filter(({ runId }, index) => index === all.findIndex((other) => other.runId === runId));
  const none = faint(
    lists.some(({ older }) => older)
      ? "None of the runs looked at so far has it."
      : "No run that is kept has this id or key.",
  );
  return [runTable(distinct, "Found by", none), lists.map(({ older }) => older)];
}

/** @param {string} text @returns {Promise<Api["RunSummary"] | undefined>} */
async function byId(text) {
  // OpenWOP's v2 writes the tenant before it.
  const id = /(?:^|\/)([0-9a-f]+)$/i.exec(text)?.[1];
  try {
    return id ? await ask(path`/host/pinion/runs/${id}`) : undefined;
  } catch (error) {
    if (!(error instanceof Refusal && [400, 404].includes(error.status))) throw error;
  }
}
