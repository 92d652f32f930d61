// Numbers, times and alarms in plain words. Times are in the reader's zone.

const REASONS = {
  outlier: "Far from what is expected",
  range: "Reads impossible values",
  stuck: "Stuck on one value",
  drift: "Has drifted from the others",
  noisy: "Unusually noisy",
  silent: "Silent",
  clock: "Wrong clock",
  misfit: "Readings do not add up",
  high: "Level too high",
  low: "Level too low",
};

export const inWords = (reason) => REASONS[reason] ?? reason;
export const headline = ({ sensor, reason }) => (sensor == null ? inWords(reason) : `${sensor}: ${inWords(reason)}`);
export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;

/** Says what to do about an alarm, and gives the command that settles it, if there is one. */
export function remedy({ stream, sensor, reason }) {
  if (reason === "high" || reason === "low") return ["Check what is being measured. The alarm clears when the level is back."];
  if (reason === "clock") return ["Set the sender's clock. The alarm then clears by itself."];
  if (sensor == null) {
    const advice = reason === "silent"
      ? "Check the sender and the network. The next reading clears the alarm. If the stream has gone for good"
      : "Compare the sensors. If they are right, and the stream should learn afresh";
    return withCommand(advice, "reset", stream);
  }
  return reason === "silent"
    ? withCommand("Check its power and link. Its next reading clears the alarm. If it has gone for good", "forget-sensor", stream, sensor)
    : withCommand("Check the sensor. Good readings clear the alarm. If it was replaced or moved", "accept-sensor", stream, sensor);
}

function withCommand(advice, command, ...names) {
  const quoted = names.map((name) => (/^[\w@%+:,./-]+$/.test(name) ? name : `'${name.replaceAll("'", "'\\''")}'`));
  const dashes = names.some((name) => name.startsWith("-")) ? ["--"] : [];
  return [`${advice}, stop the daemon and run:`, ["streamfilter state", command, "-c CONFIG", ...dashes, ...quoted].join(" ")];
}

/** Writes `value` with the decimals that tell apart numbers `resolution` apart. */
export function format(value, resolution) {
  const decimals = resolution > 0 ? Math.max(0, -Math.floor(Math.log10(resolution) + 1e-9)) : 3;
  if (decimals <= 6 && Math.abs(value) < 1e7) return value.toFixed(decimals);
  const digits = Math.ceil(Math.log10(Math.abs(value) / resolution)) || 0;
  return value.toExponential(Math.min(Math.max(digits, 1), 9));
}

export const measured = (value) => (value == null ? "–" : String(Number(value.toPrecision(Math.abs(value) < 1e3 ? 5 : 10))));

const formatter = (options) => {
  const formats = new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...options });
  return (t) => (Math.abs(t) < 8e12 ? formats.format(t * 1000) : "an impossible time");
};
const [DAY, MINUTE] = [{ month: "short", day: "numeric" }, { hour: "2-digit", minute: "2-digit" }];
export const date = formatter(DAY);
export const minute = formatter(MINUTE);
export const second = formatter({ ...MINUTE, second: "2-digit" });
export const moment = formatter({ ...DAY, ...MINUTE });
export const instant = formatter({ ...DAY, ...MINUTE, second: "2-digit" });
export const ZONE = new Intl.DateTimeFormat().resolvedOptions().timeZone;

export function duration(seconds) {
  const [s, m, h] = [1, 60, 3600].map((unit) => Math.floor(Math.max(seconds, 0) / unit));
  if (m < 2) return `${s} s`;
  if (h < 1) return `${m} min`;
  return h < 48 ? `${h} h ${m % 60} min` : `${Math.floor(h / 24)} days`;
}

export const since = (t, now) => (t == null ? "" : `since ${moment(t)}${t <= now ? ` (${duration(now - t)})` : ""}`);
