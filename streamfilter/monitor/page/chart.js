// Draws an estimate, its band and the readings into an <svg>. Text goes in only as text nodes.

const MARGIN = { left: 56, right: 18, top: 16, bottom: 30 };

/** Writes `value` with the decimals that tell apart numbers `resolution` apart. */
export function format(value, resolution) {
  const decimals = resolution > 0 ? Math.max(0, -Math.floor(Math.log10(resolution) + 1e-9)) : 3;
  if (decimals <= 6 && Math.abs(value) < 1e7) return value.toFixed(decimals);
  const digits = Math.ceil(Math.log10(Math.abs(value) / resolution)) || 0;
  return value.toExponential(Math.min(Math.max(digits, 1), 9));
}

/**
 * past, ahead: [{step, t, mean, lower, upper}], in order; past is not empty.
 * readings: [{step, value, sensor, flag}].
 */
export function draw(svg, past, ahead, readings) {
  const { width, height } = svg.getBoundingClientRect();
  const now = past.at(-1);
  const last = (ahead.at(-1) ?? now).step;
  const first = Math.min(past[0].step, now.step - 60);
  const [low, high] = valueRange(past, ahead, readings);
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = (step) => MARGIN.left + ((step - first) / (last - first)) * (right - MARGIN.left);
  // What lies outside the range is drawn on its edge.
  const y = (value) => bottom - Math.min(Math.max((value - low) / (high - low), 0), 1) * (bottom - MARGIN.top);
  const at = (step, value) => `${x(step).toFixed(1)},${y(value).toFixed(1)}`;

  const curve = (points, style) => {
    const edge = (key) => points.map((p) => at(p.step, p[key]));
    return [
      shape("polygon", { class: `band ${style}`, points: [...edge("upper"), ...edge("lower").reverse()].join(" ") }),
      shape("polyline", { class: `mean ${style}`, points: edge("mean").join(" ") }),
    ];
  };
  const valueAxis = ticks(low, high, 6).flatMap(([value, gap]) => [
    shape("line", { class: "grid", x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) }),
    shape("text", { x: MARGIN.left - 8, y: y(value) + 4, "text-anchor": "end" }, format(value, gap)),
  ]);
  const stepAxis = ticks(first, last, width / 110).flatMap(([step]) => {
    const point = past.find((p) => p.step === step);
    const place = { x: x(step), y: height - 10, "text-anchor": "middle" };
    return point ? [shape("text", place, moment(point, now))] : [];
  });

  const flagged = readings.filter((r) => r.flag);
  const dots = readings.filter((r) => !r.flag).map((r) => `M${at(r.step, r.value)}h0`);
  const marks = flagged.slice(-1500).map((r) => {
    const mark = shape("circle", { class: "flagged", cx: x(r.step), cy: y(r.value), r: 2.6 });
    mark.append(shape("title", {}, `${r.sensor}: ${r.flag}, ${Number(r.value.toPrecision(6))}`));
    return mark;
  });
  const latestFlags = [...new Map(flagged.map((r) => [r.sensor, r])).values()].slice(-4);
  const labels = latestFlags.map((r) => {
    const anchor = x(r.step) > width / 3 ? "end" : "start";
    const above = y(r.value) > MARGIN.top + 14;
    const place = { class: "flagged", x: x(r.step), y: y(r.value) + (above ? -9 : 17), "text-anchor": anchor };
    return shape("text", place, `${r.sensor.slice(0, 40)}: ${r.flag}`);
  });

  svg.replaceChildren(
    ...valueAxis,
    ...stepAxis,
    shape("path", { class: "readings", d: dots.join("") }),
    ...curve([now, ...ahead], "ahead"),
    ...curve(past, "past"),
    ...marks,
    shape("circle", { class: "now", cx: x(now.step), cy: y(now.mean), r: 5 }),
    ...labels,
  );
}

/** Finds a range that holds the band and the good readings. Wild readings may stretch it only so far. */
function valueRange(past, ahead, readings) {
  const extent = (values) => values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);
  const bands = [...past, ...ahead.slice(0, 5)].flatMap((p) => [p.lower, p.upper]);
  const [low, high] = extent([...bands, ...readings.filter((r) => !r.flag).map((r) => r.value)]);
  const span = high - low || Math.abs(high) || 1;
  const near = readings.map((r) => Math.min(Math.max(r.value, low - span), high + span));
  const [from, to] = extent([low, high, ...near]);
  return [from - 0.08 * span, to + 0.08 * span];
}

function ticks(low, high, most) {
  const rough = (high - low) / most;
  const gap = [1, 2, 5, 10].map((m) => m * 10 ** Math.floor(Math.log10(rough))).find((g) => g >= rough);
  if (!(gap > 0)) return [];
  const start = Math.ceil(low / gap);
  return Array.from({ length: Math.floor(high / gap) - start + 1 }, (_, i) => [(start + i) * gap, gap]);
}

function moment(point, now) {
  const date = new Date(point.t * 1000);
  if (point.t == null || Number.isNaN(date.getTime())) return `step ${point.step}`;
  return now.t - point.t > 86400 ? date.toLocaleDateString() : date.toLocaleTimeString([], { hour12: false });
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
