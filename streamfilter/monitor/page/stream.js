// The open stream: its alarms, its chart and its sensors.

import { amend, chosen } from "./address.js";
import { get } from "./api.js";
import { draw } from "./chart.js";
import { $, element, SteadyList, write } from "./dom.js";
import { allReadings, isStopped, timeline } from "./timeline.js";
import * as words from "./words.js";

const KEPT = 300;
const FAR_OFF = 0.45; // a score of about 6, once a diagnostic has settled
const DAY_MS = 30000;
const REFUSALS = {
  404: "There is no such stream here. It is unknown or expired, or another daemon of the group has it.",
  503: "Not known yet: the daemon is still restoring, or a worker is down.",
};

let view = { id: null };
let now = 0; // the daemon's time

const alarmCards = new SteadyList(
  $("own-alarms"),
  () => element("li", "", element("h3", "bad"), element("span", "since"), element("p", "what"), element("p", "quiet"), element("code", "")),
  (card, alarm) => {
    const [advice, command = ""] = words.remedy(alarm);
    const texts = [words.headline(alarm), words.since(alarm.since, now), words.sentence(alarm.detail), advice, command];
    texts.forEach((text, i) => write(card.children[i], text));
  },
);

const sensorRows = new SteadyList(
  $("sensors"),
  () => element("tr", "", element("td", ""), element("td", "", element("span", "")), ...Array.from({ length: 5 }, () => element("td", ""))),
  ({ children: [name, state, value, heard, ...figures] }, { key, word, tone, last, bias, variance_ratio, autocorrelation }) => {
    write(name, key);
    write(state.firstChild, word, `badge ${tone}`);
    write(value, words.measured(last?.value));
    write(heard, last && view.latest.t != null ? words.moment(last.t) : "–");
    const offs = [bias, Math.log(variance_ratio) / Math.SQRT2, autocorrelation];
    [bias, variance_ratio, autocorrelation].forEach((figure, i) =>
      write(figures[i], figure?.toFixed(2) ?? "–", figure != null && Math.abs(offs[i]) > FAR_OFF ? "warn" : "quiet"));
  },
);

export function followAddress() {
  const id = chosen().id ?? null;
  if (id === view.id) return view.latest && show();
  view = { id, rows: [], outlook: [], day: [], dayDueAt: 0, latest: null, choices: "", busy: false };
  write($("name"), id ?? "No stream chosen");
  document.title = id ? `${id} · streamfilter` : "streamfilter";
  $("json").href = id ? `api/v1/stream?${new URLSearchParams({ id })}` : "api/v1/status";
  for (const list of [alarmCards, sensorRows]) list.show([], true);
  showAbsent("");
}

function showAbsent(why) {
  view.latest = null;
  write($("about"), why);
  write($("estimate"), "");
  $("drawn").hidden = true;
}

export async function refreshStream(status) {
  now = status.time;
  const asked = view;
  const { id } = asked;
  if (!id || asked.busy) return;
  const after = asked.rows.at(-1)?.step ?? 0;
  const day = performance.now() >= asked.dayDueAt ? get("day", { id }) : {};
  asked.busy = true;
  // Without an answer the view stays as it is, and the header says how old that is.
  const answers = await Promise.all([get("rows", { id, after }), get("stream", { id, steps: 0 }), day]).catch(() => null);
  asked.busy = false;
  if (asked !== view || !answers) return;
  const refusal = answers.find((answer) => answer.refused);
  if (refusal) return showAbsent(REFUSALS[refusal.refused] ?? "The daemon cannot show this stream.");
  const [history, latest, { sensors }] = answers;
  const wasReset = latest.step < after;
  const rows = [...(wasReset ? [] : view.rows), ...history.rows].filter((row) => row.step > latest.step - KEPT);
  Object.assign(view, { latest, rows, outlook: history.outlook });
  if (sensors) Object.assign(view, { day: sensors, dayDueAt: performance.now() + DAY_MS });
  show();
}

function show() {
  const { model, step, alarms, diagnostics } = view.latest;
  write($("about"), `Model ${model} · ${step.toLocaleString("en")} readings · score ${diagnostics.score?.toFixed(1) ?? "–"}`);
  $("drawn").hidden = false;
  const cards = alarms.map((alarm) => ({ ...alarm, key: JSON.stringify([alarm.sensor, alarm.reason]) }));
  alarmCards.show(cards.sort((a, b) => (b.sensor === chosen().sensor) - (a.sensor === chosen().sensor)));
  const last = new Map(allReadings(view).map((reading) => [reading.sensor, reading]));
  const sensors = view.latest.row_sensors
    .map((name, i) => ({ ...diagnostics.sensors[i], key: name, last: last.get(name), ...stateOf(name, diagnostics.sensors[i]) }))
    .filter(({ key, last }, i) => last || key !== `(${i})`); // A place that no sensor has taken.
  const gravity = ({ tone }) => ["warn", "bad"].indexOf(tone);
  sensorRows.show([...sensors].sort((a, b) => gravity(b) - gravity(a)));
  offerChoices(sensors.map(({ key }) => key));
  showChart();
}

/** Gives a sensor's state in words, and their tone. Only one that is seen to report can be green. */
function stateOf(name, { suspect, bias } = {}) {
  const { alarms, quiet_sensors } = view.latest;
  const alarm = alarms.find((a) => a.reason === "silent" && (a.sensor ?? name) === name) ?? alarms.find((a) => a.sensor === name);
  if (alarm) return { word: words.inWords(alarm.reason), tone: "bad" };
  if (quiet_sensors.includes(name) || isStopped(view, now)) return { word: "Silent", tone: "warn" };
  if (suspect) return { word: "Kept out", tone: "warn" };
  return bias == null ? { word: "Warming up", tone: "quiet" } : { word: "In use", tone: "good" };
}

function offerChoices(sensors) {
  const choices = [...(view.latest.grouped ? [["All sensors", ""]] : []), ...sensors.map((name) => [name, name])];
  if (view.choices !== JSON.stringify(choices)) $("series").replaceChildren(...choices.map((choice) => new Option(...choice)));
  view.choices = JSON.stringify(choices);
  for (const [select, value] of [[$("series"), chosen().sensor], [$("span"), chosen().span]]) {
    const index = Math.max([...select.options].findIndex((option) => option.value === value), 0);
    if (select.selectedIndex !== index) select.selectedIndex = index;
  }
}

function showChart() {
  const only = $("series").value;
  const drawn = timeline(view, only, $("span").value, now);
  const { alarms, quiet_sensors } = view.latest;
  const silent = new Set([...alarms.filter((a) => a.reason === "silent").map((a) => a.sensor), ...quiet_sensors]);
  draw(drawn, [...silent].filter((sensor) => sensor != null && (!only || sensor === only)), `${view.id} ${only}`);
  const level = drawn.past.at(-1);
  const margin = level && (level.upper - level.lower) / 2;
  write($("estimate"), level ? `${words.format(level.level, margin / 10)} ± ${words.format(margin, margin / 10)}` : "");
  write($("history"), aboutHistory(drawn));
}

function aboutHistory({ timed, begins, thinnedUntil, from }) {
  if (!timed) return "These readings have no time, so they are counted along the axis.";
  const memory = "It holds a day, in memory, and starts afresh at a restart.";
  if (!view.rows.length && !view.day.length) return `History begins with the next reading. ${memory}`;
  const thinned = begins < thinnedUntil && from < thinnedUntil ? " Older readings are thinned to the lowest and highest of every 10 minutes." : "";
  return `History begins ${words.moment(begins)}. ${memory}${thinned} Times are in ${words.ZONE}.`;
}

new ResizeObserver(() => view.latest && requestAnimationFrame(() => view.latest && showChart())).observe($("chart"));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => view.latest && showChart());
$("series").addEventListener("change", () => amend({ sensor: $("series").value }));
$("span").addEventListener("change", () => amend({ span: $("span").value }));
