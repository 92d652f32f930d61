"""The last thing that `init` says: what it found, and the first readings as it understood them."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import chain, islice
from typing import Any

import numpy as np

from streamfilter.autoconfig.quantities import Quantity
from streamfilter.files.stderr import listed
from streamfilter.learning import Dataset
from streamfilter.wire.reading import Decoded, Reading

_SHOWN = 6


def summary(
    found: Sequence[tuple[Quantity, dict[str, Any], Dataset]], batches: list[Decoded]
) -> Iterator[str]:
    yield ""
    heads = ["model", "from", "kind", "streams", "sensors", "step", "values"]
    yield from _aligned([heads, *(_facts(*one) for one in found)])
    readings = chain.from_iterable(batch.readings for batch in batches)
    used = (r for r in readings if any(dataset.model.matches(r.stream) for _, _, dataset in found))
    yield ""
    yield from _aligned([["time (UTC)", "stream", "sensor", "value"], *map(_cells, islice(used, _SHOWN))])


def _facts(quantity: Quantity, table: dict[str, Any], dataset: Dataset) -> list[str]:
    layout, y = quantity.layout, dataset.batch.y
    low, high = {"log": np.exp, "log1p": np.expm1}.get(dataset.model.settings.transform, np.asarray)(
        [np.nanmin(y), np.nanmax(y)]
    )
    return [
        quantity.name,
        _cut(listed(layout.values)),
        table["kind"],
        f"{len(set(dataset.streams)):,}",
        f"{max(map(len, layout.sensor_names), default=len(layout.values)):,}",
        f"{layout.interval:g} s" if layout.interval else "a reading",
        f"{low:.6g} to {high:.6g}",
    ]


def _cells(reading: Reading) -> list[str]:
    time = "" if reading.t is None else f"{reading.t:g}"
    if reading.t is not None and 1e8 < reading.t < 1e11:
        time = f"{datetime.fromtimestamp(reading.t, UTC):%Y-%m-%d %H:%M:%S}"
    return [time, _cut(reading.stream), _cut(reading.sensor or ""), _cut(str(reading.y))]


def _cut(text: str) -> str:
    return text if len(text) <= 48 else f"…{text[-47:]}"


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
