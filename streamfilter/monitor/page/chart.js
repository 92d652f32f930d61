// Draws a timeline with uPlot. What has words (alarms, gaps, values off the scale) is laid over it as text.

import { $, element, write } from "./dom.js";
import * as words from "./words.js";

const REACH = 30; // pixels within which a reading is pointed at
const MOST_LABELS = 3;

let plot = null;
let drawn = null; // the timeline, with its `silent` sensors, its value `range` and a `name`
let pointed = null; // a reading
const [shades, labels, ring] = [element("div", "layer"), element("div", "layer"), element("div", "ring")];

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const isOffScale = ({ value }) => value < drawn.range[0] || value > drawn.range[1];

export function draw(timeline, silent, name) {
  if (name !== drawn?.name) pointed = null;
  drawn = { ...timeline, silent, name, range: valueRange(timeline) };
  const size = { width: $("chart").clientWidth, height: $("chart").clientHeight };
  plot ??= create(size);
  plot.batch(() => {
    if (size.width !== plot.width || size.height !== plot.height) plot.setSize(size);
    plot.setData(columns(timeline));
  });
}

/** Gives uPlot's columns: the time, the level with its bounds, and the forecast with its own. Gaps break the line. */
function columns({ past, ahead, gaps }) {
  const breaks = gaps.map(({ from, to }) => ({ t: (from + to) / 2 }));
  const points = [...past, ...breaks, ...ahead].sort((a, b) => a.t - b.t);
  const series = (members) => ["level", "upper", "lower"].map((key) => points.map((p) => (members.has(p) ? p[key] : null)));
  return [points.map((p) => p.t), ...series(new Set(past)), ...series(new Set([past.at(-1), ...ahead]))];
}

/** Finds a range that holds the level and the good readings. Wild readings may stretch it only so far. */
function valueRange({ past, readings, from }) {
  const extent = (values) => values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);
  const levels = past.filter((p, i) => p.t >= from || i === past.length - 1);
  const bounds = levels.slice(levels.length >> 3).flatMap((p) => [p.lower, p.upper]); // The first may be vast.
  const good = [...bounds, ...levels.map((p) => p.level), ...readings.filter((r) => r.status === "ok").map((r) => r.value)];
  const [low, high] = good.length ? extent(good) : readings.length ? extent(readings.map((r) => r.value)) : [0, 1];
  const span = Math.max(high - low, 1e-6 * Math.abs(high)) || 1;
  const near = readings.map((r) => r.value).filter((value) => value > low - 4 * span && value < high + 4 * span);
  const [least, most] = extent([low, high, ...near]);
  const margin = 0.15 * Math.max(most - least, span);
  return [least - margin, most + margin];
}

function create(size) {
  const axis = { stroke: () => colour("quiet"), font: "12px system-ui", grid: { stroke: () => colour("rule"), width: 1 }, ticks: { show: false } };
  const line = { stroke: () => colour("accent"), width: 2, points: { show: false } };
  const bound = { ...line, width: 0 };
  const longest = (values) => Math.max(3, ...(values ?? []).map((text) => text.length));
  const made = new uPlot({
    ...size,
    legend: { show: false },
    cursor: { show: false },
    scales: { x: { range: () => [drawn.from, drawn.to] }, y: { range: () => drawn.range } },
    axes: [
      { ...axis, space: 75, size: 44, values: timeLabels },
      { ...axis, size: (_, values) => 18 + 7 * longest(values), values: (_, ticks) => ticks.map(valueLabel) },
    ],
    series: [{}, line, bound, bound, { ...line, dash: [4, 4] }, bound, bound],
    bands: [{ series: [2, 3], fill: () => `${colour("accent")}44` }, { series: [5, 6], fill: () => `${colour("accent")}22` }],
    hooks: { draw: [drawReadings, showShades, showLabels, showPointed] },
  }, [[], [], [], [], [], [], []], $("chart"));
  made.under.append(shades);
  made.over.append(labels, ring);
  for (const type of ["pointermove", "pointerdown"]) made.over.addEventListener(type, pointAt);
  return made;
}

const valueLabel = (value) => (value && Math.abs(value) < 1e-4 ? value.toExponential(2) : String(Number(value.toPrecision(12))));

function timeLabels(_, ticks, __, ___, gap) {
  if (!drawn.timed) return ticks.map((step) => (Number.isInteger(step) ? String(step) : ""));
  return ticks.map((t, i) => {
    const time = gap < 60 ? words.second(t) : words.minute(t);
    return i && words.date(t) === words.date(ticks[i - 1]) ? time : `${time}\n${words.date(t)}`;
  });
}

/** Gives a reading's place in CSS pixels. One that is off the scale is an arrow just inside the edge. */
function place({ t, value }) {
  const height = plot.bbox.height / uPlot.pxRatio;
  return [plot.valToPos(t, "x"), value < drawn.range[0] ? height - 5 : value > drawn.range[1] ? 5 : plot.valToPos(value, "y")];
}

function drawReadings({ ctx, bbox }) {
  const [good, flagged] = [new Path2D(), new Path2D()];
  for (const reading of drawn.readings) {
    const [x, y] = place(reading);
    if (isOffScale(reading)) {
      const tip = reading.value < drawn.range[0] ? 5 : -5;
      flagged.moveTo(x - tip, y - tip);
      flagged.lineTo(x + tip, y - tip);
      flagged.lineTo(x, y + tip);
    } else if (reading.status === "ok") {
      good.moveTo(x, y);
      good.arc(x, y, 1.7, 0, 2 * Math.PI);
    } else flagged.rect(x - 2.2, y - 2.2, 4.4, 4.4);
  }
  ctx.save();
  ctx.translate(bbox.left, bbox.top);
  ctx.scale(uPlot.pxRatio, uPlot.pxRatio);
  ctx.fillStyle = `${colour("quiet")}99`;
  ctx.fill(good);
  ctx.fillStyle = colour("bad");
  ctx.fill(flagged);
  ctx.restore();
}

function showShades() {
  const share = (t) => 100 * Math.min(Math.max((t - drawn.from) / (drawn.to - drawn.from), 0), 1);
  const shade = (kind, from, to, text = "") => {
    const pixels = ((share(to) - share(from)) / 100) * (plot.bbox.width / uPlot.pxRatio);
    const node = element("div", `shade ${kind}`, pixels > 55 ? text : "");
    Object.assign(node.style, { left: `${share(from)}%`, width: `${share(to) - share(from)}%` });
    return node;
  };
  const onsets = [...new Set(drawn.alarms.map((alarm) => alarm.since))].sort((a, b) => a - b).slice(0, MOST_LABELS);
  shades.replaceChildren(
    ...drawn.gaps.slice(-100).map(({ from, to }) => shade("gap", from, to, "No readings")),
    ...onsets.map((since) => shade("alarm", since, drawn.to)),
  );
}

function showLabels() {
  const offScale = [...new Map(drawn.readings.filter(isOffScale).map((r) => [r.sensor, r])).values()];
  const lines = (kind, texts) => {
    const more = texts.length > MOST_LABELS ? [`and ${texts.length - MOST_LABELS} more`] : [];
    return [...texts.slice(0, MOST_LABELS), ...more].map((text) => element("p", kind, text));
  };
  const beyond = (arrow, test) => offScale.filter(test).map((r) => `${arrow} ${words.measured(r.value)} off the scale: ${r.sensor}`);
  const silent = lines("silent", drawn.silent.map((sensor) => `Silent: ${sensor}`));
  labels.replaceChildren(
    element("div", "stack top", ...lines("off-scale", beyond("▲", (r) => r.value > drawn.range[1])), ...silent),
    element("div", "stack bottom", ...lines("off-scale", beyond("▼", (r) => r.value < drawn.range[0]))),
  );
}

function pointAt({ clientX, clientY }) {
  const { left, top } = plot.over.getBoundingClientRect();
  let nearest = REACH;
  for (const reading of drawn.readings) {
    const [x, y] = place(reading);
    const distance = Math.hypot(left + x - clientX, top + y - clientY);
    if (distance < nearest) [nearest, pointed] = [distance, reading];
  }
  showPointed();
}

function showPointed() {
  ring.hidden = !pointed || pointed.t < drawn.from;
  if (!pointed) return write($("pointed"), "Point at or tap a reading to see its value.", "quiet");
  const [x, y] = place(pointed);
  Object.assign(ring.style, { left: `${x}px`, top: `${y}px` });
  const { t, sensor, value, status } = pointed;
  const verdict = status === "ok" ? [] : [`kept out: ${words.inWords(status).toLowerCase()}`];
  write($("pointed"), [drawn.timed ? words.instant(t) : `Reading ${t}`, sensor, words.measured(value), ...verdict].join(" · "), "");
}

$("chart").addEventListener("keydown", (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!step || event.altKey || !drawn) return;
  event.preventDefault();
  const at = drawn.readings.findLastIndex((r) => r.t === pointed?.t && r.sensor === pointed.sensor);
  pointed = (at < 0 ? drawn.readings.at(-1) : drawn.readings[at + step]) ?? pointed;
  showPointed();
});
