import { ask } from "../api.js";
import { h } from "../dom.js";
import { answers, trouble } from "../health.js";
import { table } from "../lists.js";
import { badge, card, count, duration, faint, heading, problem, typed } from "../parts.js";

const SILENT_MS = 3_000;

/** @type {Page} */
export async function cluster() {
  /** @type {Api["ClusterDetails"]} */
  const details = await ask("/host/pinion/cluster");
  const [{ clusterId, format, nodes, self, term }, wrong] = [details, trouble(details)];
  const hasQuorum = !wrong?.startsWith("No quorum");
  const list = table(nodes, ({ id }) => id, {
    Node: ({ id }) => [h("code", {}, id), id === self && faint(" (this one)")],
    // A leader that has lost its followers takes a while to notice.
    Role: (node) => badge(!answers(node) ? "not answering" : hasQuorum ? node.role : "waiting for a quorum"),
    URL: ({ url }) => url,
    Release: (node) => node.release ?? (answers(node) && "older"),
    Format: (node) => answers(node) && [`up to ${node.format}`, node.holdsFormat && faint(", held")],
    Behind: (node) => answers(node) && node.lag != null && `${count(node.lag)} entries`,
    Heard: ({ lastContactMs: ms }) => ms != null && h(ms > SILENT_MS ? "span.bad" : "span", {}, `${duration(ms)} ago`),
  });
  const advice = nodes.length < 3 && [
    h("p.faint", {}, "It takes three nodes to survive the loss of one. To add one:"),
    typed("pinion serve --peer-listen ADDR --join PEER_ADDR"),
  ];
  const state = wrong ? problem(wrong) : h("p.good", {}, "Every node answers, and there is a leader.");
  return {
    title: "Cluster",
    body: [heading("Cluster", faint(`${clusterId}, term ${term}, format ${format}`)), card("", state, list, advice)],
  };
}
