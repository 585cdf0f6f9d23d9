import { h } from "./dom.js";
import { card, duration, faint } from "./parts.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [50, 352, 10, 140];

/** @typedef {{label: string, tone: string, values: (number | null | undefined)[]}} Series */

/** The next of 1, 2, 5, 10, 20 and so on. @param {number} most */
function ceiling(most) {
  if (most <= 0) return 1;
  const power = 10 ** Math.floor(Math.log10(most));
  return power * ([1, 2, 5].find((step) => step * power >= most) ?? 10);
}

/** Lines over time. The second is dashed, so that colour alone tells nothing.
 * @param {string} title @param {number[]} times Milliseconds since the start.
 * @param {Series[]} series @param {(value: number) => string} format @param {number} least The top of the scale, unless a value is higher. */
export function chart(title, times, series, format, least = 1) {
  const known = series.map(({ values }) =>
    values.flatMap((value, index) => (value == null ? [] : [[times[index], value]])),
  );
  if (!known.flat().length) return card(title, faint("No run has ended yet."));
  const [top, end] = [ceiling(Math.max(least, ...known.flat().map(([, value]) => value))), Math.max(1, ...times)];
  const x = (/** @type {number} */ ms) => LEFT + ((RIGHT - LEFT) * ms) / end;
  const y = (/** @type {number} */ value) => BOTTOM - ((BOTTOM - TOP) * value) / top;
  const grid = [0, top / 2, top].map((value) => [
    h("line", { x1: LEFT, x2: RIGHT, y1: y(value), y2: y(value) }),
    h("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const ends = [
    h("text", { x: LEFT, y: 158 }, "start"),
    h("text", { x: RIGHT, y: 158, "text-anchor": "end" }, duration(end)),
  ];
  const lines = known.map((points, index) => {
    // The first point comes twice, so that a lone one shows as a dot.
    const places = [...points.slice(0, 1), ...points].map(
      ([ms, value]) => `${x(ms).toFixed(1)},${y(value).toFixed(1)}`,
    );
    return h(`polyline.${series[index].tone}${index ? ".dashed" : ""}${points.length === 1 ? ".lone" : ""}`, {
      points: places.join(" "),
    });
  });
  const legend = series.map(({ label, tone }, index) => {
    const last = known[index].at(-1);
    return h(`span.${tone}`, {}, `${index ? "╍" : "━"} ${label}: ${last ? format(last[1]) : "none"}`);
  });
  const picture = h(
    "svg.chart",
    { viewBox: "0 0 360 164", role: "img", "aria-label": `${title}, over time` },
    grid,
    ends,
    lines,
  );
  return card(title, picture, h("div.row", {}, legend));
}
