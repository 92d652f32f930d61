"""What `init` says of its sample: its span, what each column is, and the first readings as understood."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import islice
from typing import Any

import numpy as np

from streamfilter.autoconfig.discovery.fields import Guess
from streamfilter.autoconfig.quantities import Quantity
from streamfilter.autoconfig.readings import Census
from streamfilter.autoconfig.series import without_wild_times
from streamfilter.files.stderr import listed
from streamfilter.jit import Floats
from streamfilter.learning import Dataset
from streamfilter.wire.reading import Reading

_SHOWN, _MOST_COLUMNS_SHOWN = 6, 24
_DAY = 86_400
_TOO_SHORT = {
    _DAY: "a whole day and night, so healthy sensors may raise alarms at other hours",
    3 * _DAY: "a daily cycle, which takes three days, or a weekend",
    7 * _DAY: "a whole week, whose other days may differ",
}


def about_the_span(times: Floats, step: float) -> list[str]:
    """Say what time the sample covers, and what it is too short for. A reading lasts for a `step`."""
    t = without_wild_times(times)
    if len(t) < 2:
        return []
    span = float(np.ptp(t)) + step
    unit, size = next(
        (pair for pair in (("days", _DAY), ("hours", 3600)) if span >= 2 * pair[1]), ("minutes", 60)
    )
    dates = f", from {_time(t.min())} to {_time(t.max())} UTC" if 1e8 < t.min() < t.max() < 1e11 else ""
    lacks = next((what for least, what in _TOO_SHORT.items() if span < 0.97 * least), None)
    advice = [f"That is too short to show {lacks}. Run init again when there is a week."] if lacks else []
    return [" ".join([f"The sample spans {span / size:,.1f} {unit}{dates}.", *advice])]


def summary(
    found: Sequence[tuple[Quantity, dict[str, Any], Dataset]], guesses: dict[str, Guess], census: Census
) -> Iterator[str]:
    ranked = sorted(guesses.items(), key=lambda pair: (not pair[1].is_used, pair[1].role == "value"))
    columns = [
        [_cut(name), guess.role if guess.is_used else f"not used: {guess.role}", guess.evidence]
        for name, guess in ranked
        if guess.role
    ]
    yield ""
    yield from _aligned([["column", "taken for", "why"], *columns[:_MOST_COLUMNS_SHOWN]])
    yield ""
    heads = ["model", "from", "kind", "streams", "sensors", "step", "values"]
    yield from _aligned([heads, *(_facts(*one, census.streams(one[0].name)) for one in found)])
    used = (r for r in census.first if any(dataset.model.matches(r.stream) for _, _, dataset in found))
    yield ""
    yield from _aligned([["time (UTC)", "stream", "sensor", "value"], *map(_cells, islice(used, _SHOWN))])


def _facts(quantity: Quantity, table: dict[str, Any], dataset: Dataset, streams: int) -> list[str]:
    layout, y = quantity.layout, dataset.batch.y
    low, high = {"log": np.exp, "log1p": np.expm1}.get(dataset.model.settings.transform, np.asarray)(
        [np.nanmin(y), np.nanmax(y)]
    )
    return [
        quantity.name,
        _cut(listed(layout.values)),
        table["kind"],
        f"{streams:,}",
        f"{max(map(len, layout.sensor_names), default=len(layout.values)):,}",
        f"{layout.interval:g} s" if layout.interval else "a reading",
        f"{low:.6g} to {high:.6g}",
    ]


def _cells(reading: Reading) -> list[str]:
    time = "" if reading.t is None else _time(reading.t)
    return [time, _cut(reading.stream), _cut(reading.sensor or ""), _cut(str(reading.y))]


def _time(t: float) -> str:
    return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S}" if 1e8 < t < 1e11 else f"{t:g}"


def _cut(text: str) -> str:
    return text if len(text) <= 48 else f"…{text[-47:]}"


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
