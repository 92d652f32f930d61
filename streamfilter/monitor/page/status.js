// Polls the API and fills the page. Ids and sensor names come from records: they go in only as text.

import { draw, format } from "./chart.js";

const POLL_MS = 1000;
const KEPT = 300;
const FAR_OFF = 0.45; // a score of about 6, once a diagnostic has settled

const $ = (id) => document.getElementById(id);
const counts = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });
const fixed = (value, decimals) => (value == null ? "–" : value.toFixed(decimals));
const query = (parameters) => new URLSearchParams(parameters).toString();

let samples = []; // the latest {time, readings}, for the rate
let view = null; // the open stream: {id, rows, outlook, latest, choices}

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

async function get(route, parameters = {}) {
  const response = await fetch(`api/v1/${route}?${query(parameters)}`, { signal: AbortSignal.timeout(10000) });
  return response.json();
}

function showHealth(word, tone, reasons) {
  Object.assign($("health"), { textContent: word, className: `badge ${tone}` });
  $("reasons").textContent = reasons.slice(0, 3).join("; ");
}

function showStatus({ time, totals, unhealthy, not_ready, streams, alarms }) {
  if (unhealthy.length) showHealth("Stalled", "bad", unhealthy);
  else if (not_ready.length) showHealth("Not ready", "warn", not_ready);
  else showHealth("Healthy", "good", []);

  for (const [name, value] of Object.entries(totals)) {
    const tile = $(`total-${name}`);
    if (!tile) continue;
    tile.textContent = counts.format(value);
    tile.classList.toggle("bad", "alarm" in tile.dataset && value > 0);
  }
  // A count that falls is a restart.
  samples = [...samples.filter((s) => s.readings <= totals.readings).slice(-5), { time, ...totals }];
  const rate = (totals.readings - samples[0].readings) / (time - samples[0].time);
  $("rate").textContent = Number.isFinite(rate) ? counts.format(rate < 10 ? rate.toFixed(1) : Math.round(rate)) : "–";

  const first = alarms[0] ?? streams[0];
  if (!view && first) open(first.stream);
  showList($("alarms"), alarms.map((alarm) => [alarm.stream, "", inWords(alarm), "bad"]));
  showList($("streams"), streams.map(({ stream, model, score }) => [stream, fixed(score, 1), model, "quiet"]));
  $("no-alarms").hidden = alarms.length > 0;
  $("more-alarms").textContent = totals.alarms > alarms.length ? `${alarms.length} of ${totals.alarms}` : "";
  $("no-streams").hidden = totals.streams > 0;
}

const inWords = ({ sensor, reason }) => `${sensor ?? "whole stream"}: ${reason}`;

/** Fills a list of links to streams. Items are reused, so that a click or the focus survives a refresh. */
function showList(list, items) {
  while (list.children.length > items.length) list.lastChild.remove();
  while (list.children.length < items.length) {
    list.append(element("li", "", element("a", "", ...["name", "score quiet", "note"].map((c) => element("span", c)))));
  }
  items.forEach(([stream, score, words, tone], row) => {
    const link = list.children[row].firstChild;
    const [name, figure, note] = link.children;
    link.href = `#${query({ id: stream })}`;
    link.setAttribute("aria-current", stream === view?.id);
    name.textContent = stream;
    figure.textContent = score;
    Object.assign(note, { textContent: words, className: `note ${tone}` });
  });
}

function open(id) {
  view = { id, rows: [], outlook: [], latest: null, choices: "" };
  $("name").textContent = id;
  $("json").href = `api/v1/stream?${query({ id })}`;
  showAbsent("");
}

function showAbsent(why) {
  $("about").textContent = why;
  $("estimate").textContent = "";
  $("drawn").hidden = true;
}

async function refreshStream() {
  const asked = view;
  const after = asked.rows.at(-1)?.step ?? 0;
  const [history, latest] = await Promise.all([
    get("rows", { id: asked.id, after }),
    get("stream", { id: asked.id, steps: 0 }),
  ]);
  if (asked !== view) return;
  if (latest.error || history.error) return showAbsent(latest.error ?? history.error);
  const wasReset = latest.step < after;
  const older = wasReset ? [] : view.rows.filter((row) => row.step < (history.rows[0]?.step ?? Infinity));
  const rows = [...older, ...history.rows].filter((row) => row.step > latest.step - KEPT);
  Object.assign(view, { latest, rows, outlook: history.outlook });
  showStream();
}

function showStream() {
  const { model, kind, step, diagnostics, alarms } = view.latest;
  const about = [`${model} (${kind})`, `step ${step.toLocaleString("en")}`, `score ${fixed(diagnostics.score, 1)}`];
  $("about").textContent = about.join(" · ");
  $("drawn").hidden = false;
  $("own-alarms").replaceChildren(...alarms.slice(0, 8).map((alarm) => element("span", "badge bad", inWords(alarm))));
  offerSeries();
  showChart();
  const sensors = diagnostics.sensors
    .map((sensor, i) => ({ ...sensor, name: view.latest.row_sensors[i] }))
    .map((sensor) => [sensor, ...verdict(sensor, alarms)]);
  sensors.sort((a, b) => (b[2] === "bad") - (a[2] === "bad"));
  $("sensors").replaceChildren(...sensors.map(sensorRow));
}

/** Gives a sensor's state in words, and their tone. Only one that is seen to report can be green. */
function verdict({ name, suspect, bias }, alarms) {
  const alarm = alarms.find((a) => a.sensor === name) ?? alarms.find((a) => a.reason === "silent" && a.sensor == null);
  if (alarm) return [alarm.reason, "bad"];
  if (suspect) return [suspect, "warn"];
  if (view.latest.quiet_sensors.includes(name) || isOverdue()) return ["no readings", "warn"];
  return bias == null ? ["warming up", "quiet"] : ["in use", "good"];
}

/** Tells whether the open stream has missed ten readings, for a model that raises no alarm for silence. */
function isOverdue() {
  const times = view.rows.map((row) => row.t);
  const longest = Math.max(0, ...times.slice(1).map((t, i) => t - times[i]));
  return samples.at(-1).time - view.latest.diagnostics.last_seen > Math.max(30, 10 * longest);
}

function sensorRow([{ name, bias, variance_ratio, autocorrelation }, words, tone]) {
  const figure = (value, off) => element("span", value != null && off > FAR_OFF ? "warn" : "", fixed(value, 2));
  const cells = [
    name,
    element("span", `badge ${tone}`, words),
    figure(bias, Math.abs(bias)),
    figure(variance_ratio, Math.abs(Math.log(variance_ratio)) / Math.SQRT2),
    figure(autocorrelation, Math.abs(autocorrelation)),
  ];
  return element("tr", "", ...cells.map((cell) => element("td", "", cell)));
}

/** Lists what can be drawn: a group's level, and then each sensor's own estimate. */
function offerSeries() {
  const sensors = [...new Set(view.outlook.map((row) => row.sensor))].map((name) => [`Sensor ${name}`, `:${name}`]);
  const choices = view.latest.grouped ? [["Level", ""], ...sensors] : sensors;
  if (view.choices === JSON.stringify(choices)) return;
  view.choices = JSON.stringify(choices);
  $("series").replaceChildren(...choices.map(([text, value]) => new Option(text, value)));
}

function showChart() {
  if (!view?.latest) return;
  const chosen = $("series").value;
  const drawn = (rows) => rows.filter((row) => !chosen || chosen === `:${row.sensor}`);
  const [mean, lower, upper] = chosen ? ["estimate", "lower", "upper"] : ["level", "level_lower", "level_upper"];
  const points = (rows) =>
    [...new Map(drawn(rows).map((row) => [row.step, row])).values()]
      .map((row) => ({ step: row.step, t: row.t, mean: row[mean], lower: row[lower], upper: row[upper] }))
      .filter((p) => p.mean != null && p.lower != null && p.upper != null);
  const known = points(view.rows);
  const ahead = points(view.outlook).filter((p) => !(p.step <= known.at(-1)?.step));
  // With no history, there is only the stored state to start from.
  const past = known.length ? known : ahead.splice(0, 1);
  const now = past.at(-1);
  const margin = now && (now.upper - now.lower) / 2;
  $("estimate").textContent = now ? `${format(now.mean, margin / 10)} ± ${format(margin, margin / 10)}` : "";
  const readings = drawn(view.rows).map((row) => ({ ...row, flag: row.status !== "ok" && row.status }));
  if (now) draw($("chart"), past, ahead, readings);
  else $("chart").replaceChildren();
}

async function refresh() {
  try {
    showStatus(await get("status"));
    if (view) await refreshStream();
    document.body.classList.remove("offline");
  } catch (error) {
    document.body.classList.add("offline");
    showHealth("Unreachable", "bad", [error.message]);
  }
}

async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, POLL_MS);
}

function followAddress() {
  const id = new URLSearchParams(location.hash.slice(1)).get("id");
  if (id) open(id);
}

addEventListener("hashchange", () => {
  followAddress();
  refresh();
  if (matchMedia("(max-width: 900px)").matches) $("detail").scrollIntoView();
});
addEventListener("resize", showChart);
$("series").addEventListener("change", showChart);
$("find").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = query({ id: event.target.elements.stream.value });
});
followAddress();
poll();
