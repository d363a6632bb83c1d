// The speeds around an incident in space and time. It is SVG in percent, so it fits any sheet.

import { clock, digitsOf, inUnit, number, roundStep, roundTimes, seconds, unit } from "./format.js";
import { byId, element } from "./page.js";
import { idOf, isOfMeasure } from "./review-timeline.js";

const BAND_EDGES = { "km/h": [20, 40, 60, 80, 100], mph: [10, 25, 35, 50, 60] };
const LETTERS_APART = 0.04; // as a share of the width

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const percent = (share) => `${(100 * share).toFixed(2)}%`;

/** Halfway between each two, and as far again at both ends. */
function edgesOf(middles, lonelyHalf) {
  const half = middles.length > 1 ? (middles[1] - middles[0]) / 2 : lonelyHalf;
  const inner = middles.slice(1).map((middle, n) => (middle + middles[n]) / 2);
  return [middles[0] - half, ...inner, middles.at(-1) + half];
}

/** One rectangle for each run of times with one band of speed. */
function speedShapes(speeds, across, down, bandEdges) {
  const bandOf = (kmh) => 1 + bandEdges.filter((edge) => inUnit(kmh) >= edge).length;
  return speeds[0].flatMap((_, segment) => {
    const bands = speeds.map((row) => bandOf(row[segment]));
    const firsts = [...bands.keys()].filter((n) => bands[n] !== bands[n - 1]);
    return firsts.map((first, n) =>
      shape("rect", {
        class: `band-${bands[first]}`,
        x: percent(across[first]),
        y: percent(down[segment + 1]),
        // Each reaches a little under the next, or seams would show on paper.
        width: percent(across[firsts[n + 1] ?? bands.length] - across[first] + 0.003),
        height: percent(down[segment] - down[segment + 1] + 0.003),
      }),
    );
  });
}

function legend(bandEdges) {
  const item = (className, text) => element("li", {}, element("i", { className }), text);
  const names = [
    `under ${bandEdges[0]}`,
    ...bandEdges.slice(1).map((edge, n) => `${bandEdges[n]}–${edge}`),
    `over ${bandEdges.at(-1)} ${unit.speed}`,
  ];
  return [...names.map((name, n) => item(`band-${n + 1}`, name)), item("blocked", "blocked")];
}

function switchShapes(timeline, letters, x) {
  const groups = [];
  const shapes = timeline.filter(isOfMeasure).flatMap((entry) => {
    const at = x(seconds(entry.time));
    if (at > 1) return [];
    const letter = letters.get(idOf(entry));
    const text = entry.what === "measure_off" ? `${letter} off` : letter;
    const last = groups.at(-1);
    const width = last && LETTERS_APART * (last.texts.join(" ").length / 2 + 1);
    if (last && at - last.at < width) last.texts.push(text);
    else groups.push({ at, texts: [text] });
    return [shape("line", { class: "switch", x1: percent(at), x2: percent(at), y1: 0, y2: "100%" })];
  });
  const label = ({ at, texts }) =>
    shape("text", { class: "letter", x: percent(at), dx: -4, y: -6 }, [...new Set(texts)].join(", "));
  return [...shapes, ...groups.map(label)];
}

export function drawQueue({ queue, began, reopened, until, timeline }, letters, road) {
  const halfStepS = road.site.step_s / 2;
  const edgesS = edgesOf(queue.times.map((time) => seconds(time) - halfStepS), halfStepS);
  const edgesKm = edgesOf(queue.segments.map(({ offset_km }) => offset_km), 0.1);
  const x = (timeS) => (timeS - edgesS[0]) / (edgesS.at(-1) - edgesS[0]);
  const y = (km) => (edgesKm.at(-1) - km) / (edgesKm.at(-1) - edgesKm[0]);
  const bandEdges = BAND_EDGES[unit.speed];

  const timeLabels = roundTimes(edgesS[0], edgesS.at(-1), (edgesS.at(-1) - edgesS[0]) / 6).map((s) =>
    shape("text", { x: percent(x(s)), y: "100%", dy: "1.3em", "text-anchor": "middle" }, clock(s)),
  );
  const step = roundStep(inUnit(edgesKm.at(-1) - edgesKm[0]) / 7);
  const placeLabels = [];
  for (let at = Math.ceil(inUnit(edgesKm[0]) / step) * step; at <= inUnit(edgesKm.at(-1)); at += step) {
    const where = { x: -6, y: percent(y(at * unit.km)), dy: "0.35em", "text-anchor": "end" };
    placeLabels.push(shape("text", where, number(at, digitsOf(step))));
  }
  const [x1, x2] = [began, reopened ?? until].map((time) => Math.min(Math.max(x(seconds(time)), 0), 1));
  const level = percent(Math.max(y(0), 0));
  const picture = shape(
    "svg",
    { role: "img", "aria-label": "Speeds around the incident, by time and place" },
    shape("svg", {}, ...speedShapes(queue.speed_kmh, edgesS.map(x), edgesKm.map(y), bandEdges)),
    shape("line", { class: "blocked", x1: percent(x1), x2: percent(x2), y1: level, y2: level }),
    ...switchShapes(timeline, letters, x),
    ...timeLabels,
    ...placeLabels,
    shape("text", { x: -6, y: -6, "text-anchor": "end" }, unit.length),
  );
  byId("picture").append(picture);
  byId("legend").append(...legend(bandEdges));
  const measures = letters.size ? " A dashed line shows when a measure was switched." : "";
  byId("caption").textContent =
    `Estimated speeds, by distance from the incident. Traffic drives upwards.${measures}`;
}
