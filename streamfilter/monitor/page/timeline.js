// Joins a stream's thinned day and its latest rows into what the chart draws. No part of the page is touched.

const PERIOD = 600; // of the thinned day, in seconds
const GAP = 5; // times the usual wait between a sensor's readings
const SPANS = { "1h": 3600, "6h": 6 * 3600, day: Infinity };

const byTime = (a, b) => a.t - b.t;
const distinct = (points) => [...new Map(points.map((p) => [p.t, p])).values()].sort(byTime);
const whole = (p) => p.t != null && p.level != null && p.lower != null && p.upper != null;

/** Gives every reading that is known, oldest first. Readings with no time are placed by their step. */
export function allReadings({ rows, day }) {
  const recent = rows.map(({ t, step, sensor, value, status }) => ({ t: t ?? step, sensor, value, status }));
  const start = recent.reduce((first, { t }) => Math.min(first, t), Infinity);
  // Rows leave out the good values of a large group's later sensors.
  const inRows = new Set(rows.filter((row) => row.status === "ok").map((row) => row.sensor));
  const known = new Set(recent.map(({ t, sensor }) => `${t} ${sensor}`));
  const thinned = day.flatMap(({ sensor, readings }) =>
    readings
      .filter(([t]) => t < start || !(inRows.has(sensor) || known.has(`${t} ${sensor}`)))
      .map(([t, value, status]) => ({ t, sensor, value, status })));
  return [...thinned, ...recent].filter((reading) => reading.value != null).sort(byTime);
}

/** The median wait between two readings of one sensor. */
export function usualWait(rows) {
  const last = new Map();
  const waits = rows.flatMap(({ sensor, t, step }) => {
    const wait = (t ?? step) - last.get(sensor);
    last.set(sensor, t ?? step);
    return wait > 0 ? [wait] : [];
  });
  return waits.sort((a, b) => a - b)[waits.length >> 1] ?? null;
}

/** `only` is the sensor whose readings are drawn, or "" for all. `now` is the daemon's time. */
export function timeline(view, only, span, now) {
  const { rows, day, outlook, latest } = view;
  const timed = latest.t != null;
  const own = (one) => latest.grouped || one.sensor === only;
  const point = (row, t) => latest.grouped || (row.level != null && latest.row_sensors.length === 1)
    ? { t, level: row.level, lower: row.level_lower, upper: row.level_upper }
    : { t, level: row.estimate, lower: row.lower, upper: row.upper };

  const recent = distinct(rows.filter(own).map((row) => point(row, row.t ?? row.step)).filter(whole));
  const thinnedUntil = recent[0]?.t ?? Infinity;
  const thinned = day.filter(own).flatMap(({ levels }) => levels.map(([t, level, lower, upper]) => ({ t, level, lower, upper })));
  const past = [...distinct(thinned.filter((p) => whole(p) && p.t < thinnedUntil)), ...recent];

  // With no rows, there is only the stored state to start from.
  const [wait, end] = [usualWait(rows), recent.at(-1)?.t ?? latest.t ?? latest.step];
  const stride = (wait ?? 0) / (rows.length > new Set(rows.map((row) => row.step)).size ? 1 : latest.row_sensors.length);
  const coming = outlook.filter(own).map((row) => point(row, row.horizon ? row.t ?? end + row.horizon * stride : end));
  if (!recent.length) past.push(...coming.filter((p) => whole(p) && p.t === end && !(p.t <= past.at(-1)?.t)).slice(0, 1));
  const ahead = distinct(coming.filter((p) => whole(p) && p.t > Math.max(end, past.at(-1)?.t ?? end)));

  const everything = allReadings(view);
  const begins = Math.min(everything[0]?.t ?? end, end);
  const alarms = latest.alarms.filter((alarm) => timed && alarm.since != null && (!only || (alarm.sensor ?? only) === only));
  const onsets = alarms.map((alarm) => alarm.since - 0.25 * (end - alarm.since));
  const wanted = timed && Object.hasOwn(SPANS, span) ? end - SPANS[span] : Math.min(thinnedUntil, ...onsets);
  const from = Math.min(Math.max(Number.isFinite(wanted) ? wanted : begins, begins), end - 10 * (wait ?? 6));
  // A stream that has stopped is drawn up to now, but not so far as to squeeze its readings.
  const stopped = timed && isStopped(view, now);
  const to = stopped ? Math.max(end + 0.1 * (end - from), Math.min(now, end + 0.5 * (end - from)))
    : Math.min(ahead.at(-1)?.t ?? end, end + 0.15 * (end - from)) + 0.01 * (end - from);

  const gaps = everything.slice(1).flatMap(({ t }, i) => {
    const least = Math.max(GAP * (wait ?? PERIOD), everything[i].t < thinnedUntil ? 2 * PERIOD : 0);
    return t - everything[i].t > least && t > from ? [{ from: everything[i].t, to: t }] : [];
  });
  if (stopped) gaps.push({ from: end, to });
  const readings = everything.filter((reading) => reading.t >= from && (!only || reading.sensor === only));
  return { timed, begins, thinnedUntil, from, to, past, ahead: stopped ? [] : ahead, readings, gaps, alarms };
}

/** Tells whether a stream is silent. A model may raise no alarm for that, so ten missed readings count too. */
export function isStopped({ latest, rows }, now) {
  if (latest.alarms.some((alarm) => alarm.sensor == null && alarm.reason === "silent")) return true;
  const { last_seen } = latest.diagnostics;
  return last_seen != null && now - last_seen > Math.max(30, 10 * (usualWait(rows) ?? PERIOD));
}
