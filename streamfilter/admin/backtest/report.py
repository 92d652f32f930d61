"""A backtest's outcome, as JSON or as a table."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from streamfilter.admin.backtest.trial import Trial
from streamfilter.files.stderr import counted, printable

Json = dict[str, Any]


def outcome(trial: Trial, other: Trial | None = None) -> Json:
    """Sum up a trial, and how another differs from it."""
    own = _by_sensor(trial)
    found: Json = {
        "config": trial.name,
        "readings": trial.readings,
        "unusable": trial.unusable.total(),
        "start": trial.start if math.isfinite(trial.start) else None,
        "end": trial.end if math.isfinite(trial.end) else None,
        "alarms": len(trial.episodes),
        "by_reason": dict(Counter(episode.reason for episode in trial.episodes).most_common()),
        "by_sensor": sorted(own.values(), key=lambda line: (-line["alarms"], -line["seconds"])),
    }
    if other:
        theirs = _by_sensor(other)
        differences: list[Json] = []
        for key in own | theirs:
            one, two = (lines.get(key, {"alarms": 0, "seconds": 0.0}) for lines in (own, theirs))
            if (one["alarms"], one["seconds"]) != (two["alarms"], two["seconds"]):
                differences.append(
                    dict(zip(("reason", "stream", "sensor"), key, strict=True))
                    | {"alarms": one["alarms"], "seconds": one["seconds"]}
                    | {"against_alarms": two["alarms"], "against_seconds": two["seconds"]}
                )
        differences.sort(key=lambda line: -abs(line["alarms"] - line["against_alarms"]))
        found |= {"against": outcome(other), "differences": differences}
    return found


def _by_sensor(trial: Trial) -> dict[tuple[str, str, str | None], Json]:
    lines: dict[tuple[str, str, str | None], Json] = {}
    for one in trial.episodes:
        names = {"reason": one.reason, "stream": one.stream, "sensor": one.sensor}
        line = lines.setdefault(
            (one.reason, one.stream, one.sensor), names | {"alarms": 0, "seconds": 0.0, "first": one.raised}
        )
        end = trial.end if one.open else one.cleared
        line["alarms"], line["open"] = line["alarms"] + 1, one.open
        if one.raised is not None and end is not None:
            line["seconds"] += max(0.0, end - one.raised)
    return lines


def as_text(found: Json) -> Iterator[str]:
    """Yield the lines that tell a person of an `outcome`."""
    yield _headline(found)
    if other := found.get("against"):
        yield _headline(other)
        yield ""
        if not found["differences"]:
            yield "Each sensor has as many alarms, for as long, under both."
            return
        rows = [
            [
                *_names(line),
                *(_count(line[f"{whose}alarms"], line[f"{whose}seconds"]) for whose in ("", "against_")),
            ]
            for line in found["differences"]
        ]
        yield from _table([["reason", "stream", "sensor", found["config"], other["config"]], *rows])
    elif found["alarms"]:
        rows = [
            [
                *_names(line),
                _count(line["alarms"], line["seconds"]),
                _date(line["first"]),
                "still open" * line["open"],
            ]
            for line in found["by_sensor"]
        ]
        yield ""
        yield from _table([["reason", "stream", "sensor", "alarms", "first (UTC)", ""], *rows])


def _headline(found: Json) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in found["by_reason"].items())
    span = "" if found["start"] is None else f" from {_date(found['start'])} to {_date(found['end'])} UTC"
    alarms = counted(found["alarms"], "alarm") + (f" ({reasons})" if reasons else "")
    return printable(f"{found['config']}: {alarms} in {counted(found['readings'], 'reading')}{span}")


def _names(line: Json) -> list[str]:
    return [line["reason"], line["stream"], line["sensor"] or "-"]


def _count(alarms: int, seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 3600 else (60, "min")
    return f"{alarms:,}" + (f" for {seconds / size:,.1f} {unit}" if seconds else "")


def _date(t: float | None) -> str:
    try:
        return "-" if t is None else f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M}"
    except (OverflowError, ValueError, OSError):
        return f"{t:g}"


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
