// Whether the cluster is sound. Any node answers this, even with no leader.

/** A node that answered this one just now has told its format. */
export const answers = (/** @type {Api["NodeDetails"]} */ node) => node.format != null;

/** What is wrong, if anything. @param {Api["ClusterDetails"]} cluster */
export function trouble({ nodes, leader }) {
  const voters = nodes.filter(({ voter }) => voter);
  const [up, silent] = [voters.filter(answers).length, nodes.filter((node) => !answers(node)).length];
  const stopped = "no run starts and no change is made";
  if (2 * up <= voters.length) return `No quorum: only ${up} of ${voters.length} voting nodes answer, so ${stopped}.`;
  if (!nodes.some((node) => node.id === leader && answers(node)))
    return `No leader answers. Until one is elected, ${stopped}.`;
  const isLast = 2 * (up - 1) <= voters.length;
  if (silent)
    return `${silent} of ${nodes.length} nodes not answering.${isLast ? " If one more stops, so does the cluster." : ""}`;
}
