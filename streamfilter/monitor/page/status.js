// Polls the API, and shows the daemon's health, its totals and the open alarms.

import { amend, chosen, linkTo } from "./address.js";
import { get } from "./api.js";
import { $, element, SteadyList, write } from "./dom.js";
import { refreshOverview } from "./overview.js";
import { followAddress, refreshStream } from "./stream.js";
import { duration, headline, second, since } from "./words.js";

const POLL_MS = 1000;
const counts = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });

let samples = []; // the latest {time, readings}, for the rate
let status = null;
let heardAt = null; // when that came, by the reader's clock

const alarmList = new SteadyList(
  $("alarms"),
  () => element("li", "", element("a", "", ...["name", "note bad", "note quiet"].map((c) => element("span", c)))),
  ({ firstChild: link }, alarm) => {
    link.href = linkTo(alarm.stream, alarm.sensor);
    link.setAttribute("aria-current", alarm.stream === chosen().id);
    [alarm.stream, headline(alarm), since(alarm.since, status.time)].forEach((text, i) => write(link.children[i], text));
  },
);

function showHealth(word, tone, reasons) {
  write($("health"), word, `badge ${tone}`);
  write($("reasons"), reasons, tone);
}

function showTotals({ time, totals, not_ready }) {
  for (const tile of document.querySelectorAll("[id^=total-]")) {
    const value = totals[tile.id.slice("total-".length)] ?? 0;
    const text = !not_ready.length ? counts.format(value) : value ? `${counts.format(value)}+` : "–";
    write(tile, text, "alarm" in tile.dataset && value > 0 ? "bad" : "");
  }
  // A count that falls is a restart.
  samples = [...samples.filter((s) => s.readings <= totals.readings).slice(-5), { time, ...totals }];
  const rate = (totals.readings - samples[0].readings) / (time - samples[0].time);
  write($("rate"), Number.isFinite(rate) ? counts.format(rate < 10 ? rate.toFixed(1) : Math.round(rate)) : "–");
}

function showAlarms({ totals, unhealthy, not_ready, alarms }) {
  alarmList.show(alarms.map((alarm) => ({ ...alarm, key: JSON.stringify([alarm.stream, alarm.sensor, alarm.reason]) })));
  $("no-alarms").hidden = alarms.length > 0;
  if (not_ready.length) write($("no-alarms"), "Not known yet", "warn");
  else if (totals.alarms) write($("no-alarms"), "None are listed by name", "warn");
  else if (unhealthy.length) write($("no-alarms"), "None so far, but the daemon is stalled", "warn");
  else write($("no-alarms"), "None", "good");
  const more = totals.alarms > alarms.length ? `${alarms.length} of ${totals.alarms}` : "";
  write($("more-alarms"), alarms.length && not_ready.length ? "Others not known yet" : more);
}

function showStatus() {
  const { unhealthy, not_ready } = status;
  if (unhealthy.length) showHealth("Stalled", "bad", unhealthy.slice(0, 3).join("; "));
  else if (not_ready.length) showHealth("Not ready", "warn", not_ready.slice(0, 3).join("; "));
  else showHealth("Healthy", "good", "");
  showTotals(status);
  showAlarms(status);
  openFirst();
}

function openFirst() {
  const first = status.alarms[0] ?? status.streams[0];
  if (first && !chosen().id) amend({ id: first.stream, sensor: first.sensor });
}

function showUnreachable() {
  const age = heardAt && `What is shown is from ${second(heardAt)}, ${duration(Date.now() / 1000 - heardAt)} ago.`;
  showHealth("Unreachable", "bad", `streamfilter does not answer. ${age ?? "Nothing is known yet."} This page keeps trying.`);
  write($("no-alarms"), "Not known", "warn");
}

async function poll() {
  const answer = await get("status").catch(() => null);
  const reached = Boolean(answer?.totals);
  document.body.classList.toggle("offline", !reached);
  if (!reached) return showUnreachable();
  [status, heardAt] = [answer, Date.now() / 1000];
  showStatus();
  refreshOverview(status);
  await refreshStream(status);
}

async function keepPolling() {
  try {
    if (!document.hidden) await poll();
  } finally {
    setTimeout(keepPolling, POLL_MS);
  }
}

addEventListener("hashchange", () => {
  followAddress();
  if (!status) return;
  if (!document.body.classList.contains("offline")) showAlarms(status);
  refreshOverview(status);
  refreshStream(status);
  openFirst();
});
// On a phone the stream is out of sight of the lists.
document.addEventListener("click", ({ target }) => {
  if (target.closest("ol a") && matchMedia("(max-width: 900px)").matches) $("detail").scrollIntoView();
});
// A new alarm must not push the streams from under the pointer.
$("overview").addEventListener("pointerenter", () => ($("open").style.height = `${$("open").getBoundingClientRect().height}px`));
$("overview").addEventListener("pointerleave", () => ($("open").style.height = ""));
followAddress();
keepPolling();
