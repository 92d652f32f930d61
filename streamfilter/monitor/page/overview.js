// The list of all streams, with their level and state, and the search in it.

import { amend, chosen, linkTo } from "./address.js";
import { get } from "./api.js";
import { $, element, SteadyList, write } from "./dom.js";
import { format } from "./words.js";

const [PAGE, MOST] = [100, 1000];
const REFRESH_MS = 3000;
const REST = 10; // times as long as an answer took, so that a large fleet's daemon is not kept busy
const STATES = {
  alarm: ["Alarm", "in alarm", "bad"],
  kept_out: ["Sensor kept out", "with a sensor kept out", "warn"],
  poor_fit: ["Poor fit", "with a poor fit", "warn"],
  ok: ["No alarm", "with no alarm", "quiet"],
};

let limit = PAGE;
let status = null;
let busy = false;
let shown = { q: null, limit, streams: [], dueAt: 0 };

const list = new SteadyList(
  $("streams"),
  () => element("li", "", element("a", "", ...["name", "level", "note"].map((c) => element("span", c)))),
  ({ firstChild: link }, { stream, state, level, level_lower, level_upper, sensors }) => {
    const [name, figure, note] = link.children;
    const [word, , tone] = STATES[state];
    link.href = linkTo(stream, sensors[0]);
    link.setAttribute("aria-current", stream === chosen().id);
    write(name, stream);
    write(figure, level == null ? "" : format(level, (level_upper - level_lower) / 4));
    write(note, sensors.length ? `${word} · has ${sensors.join(", ")}` : word, `note ${tone}`);
  },
);

export async function refreshOverview(latest = status) {
  status = latest;
  const q = chosen().q ?? "";
  if ($("search").value !== q) $("search").value = q;
  list.show(shown.streams);
  if (busy || !status || (q === shown.q && limit === shown.limit && performance.now() < shown.dueAt)) return;
  busy = true;
  const [began, asked, partial] = [performance.now(), limit, status.not_ready.length > 0];
  const answer = await get("streams", { q, limit }).catch(() => null);
  busy = false;
  if (!answer?.streams) return;
  const streams = answer.streams.map((one) => ({ ...one, key: one.stream }));
  list.show(streams, q !== shown.q);
  shown = { q, limit: asked, streams, dueAt: began + Math.max(REFRESH_MS, REST * (performance.now() - began)) };
  showCounts(answer.counts, partial);
  if (q !== (chosen().q ?? "") || asked !== limit) await refreshOverview();
}

function showCounts(counts, partial) {
  const total = Object.values(counts).reduce((a, b) => a + b);
  const parts = Object.keys(STATES).filter((s) => counts[s]).map((s) => `${counts[s].toLocaleString("en")} ${STATES[s][1]}`);
  const none = shown.q ? "No stream or sensor matches." : "No stream has sent a reading yet.";
  if (total) write($("counts"), [...parts, ...(partial ? ["others not known yet"] : [])].join(" · "));
  else write($("counts"), partial ? "Not known yet" : none);
  $("more").hidden = total <= shown.streams.length;
  $("more").disabled = limit >= MOST;
  write($("more"), limit >= MOST ? "Search to find the rest" : "Show more");
}

$("search").addEventListener("input", () => {
  limit = PAGE;
  amend({ q: $("search").value });
});
$("more").addEventListener("click", () => {
  limit = Math.min(3 * limit, MOST);
  refreshOverview();
});
// Enter opens the best match, or else takes the text for an id.
$("find").addEventListener("submit", (event) => {
  event.preventDefault();
  const q = $("search").value;
  const matches = shown.q === q ? shown.streams : [];
  const exact = matches.find((one) => one.stream === q) ?? matches[0];
  if (q) location.hash = exact ? linkTo(exact.stream, exact.sensors[0]) : linkTo(q);
});
