"""Sample the file, find its layout, then read it as the proposed config would and fit the model."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from streamfilter.autoconfig.grouping import FeedLayout, LayoutFinder
from streamfilter.autoconfig.model import Table, fitted, unfitted
from streamfilter.autoconfig.render import MODEL_NAME, render
from streamfilter.autoconfig.sample import MOST_ROWS, take_sample
from streamfilter.config import Config, parse_config
from streamfilter.config.input import as_list
from streamfilter.errors import UsageError
from streamfilter.files.reader import batches, open_source
from streamfilter.files.source import LineSource
from streamfilter.files.stderr import Report, note
from streamfilter.learning import collect
from streamfilter.wire.reading import Decoded

_MOST_VALUES = 120_000
_ANY_MODEL = {"kind": "dlm", "F": 1, "G": 1, "V": 1, "W": 1}


class Overrides(NamedTuple):
    """What the user has settled. None leaves it to the data."""

    settings: dict[str, Any]
    """Of the `[input]` table."""
    interval: float | None = None
    group: bool | None = None
    transform: str | None = None


def propose(path: Path, overrides: Overrides) -> str:
    """A config for the feed that this file is a sample of."""
    stated = {
        key: _one_or_list(value) if key != "missing" else value for key, value in overrides.settings.items()
    }
    config = _config(stated, _ANY_MODEL)
    with open_source(path, config) as source:
        source.keep_start(MOST_ROWS)
        sample = take_sample(source, config)
        layout = LayoutFinder(sample, overrides.group).layout()
        if overrides.interval is not None:
            if overrides.interval and not layout.time:
                raise UsageError(
                    f"--interval needs times, and {source.name} shows none; name them with --time"
                )
            layout.interval = overrides.interval
        values, sensors = _values(layout, is_table=sample.table is not None)
        settings = _settings(layout, values, stated)
        table = unfitted(layout, sensors, overrides.transform)
        config, report = _config(settings, table), Report(path)
        reasons = [*layout.reasons, _about_time(layout)]
        for reason in reasons:
            note(reason)
        samples = collect(config, _start(source, config, len(layout.values)), report.add)
    report.finish()
    table, remarks = fitted(table, samples[MODEL_NAME])
    for remark in remarks:
        note(remark)
    return render(reasons + remarks, settings, table)


def _config(settings: Table, model: Table) -> Config:
    return parse_config({"input": settings, "models": {MODEL_NAME: model}})


def _one_or_list(paths: Any) -> Any:
    return paths[0] if isinstance(paths, list) and len(paths) == 1 else paths


def _values(layout: FeedLayout, is_table: bool) -> tuple[str | list[str], list[str] | int]:
    """The `values` setting, and the model's sensors in a wide layout."""
    paths = layout.values
    if len(paths) == 1:
        return paths[0], 1
    if is_table:
        return paths, paths
    if paths == [f"y.{index}" for index in range(len(paths))]:
        return "y", len(paths)
    # The shortest names that tell the fields apart: north for fields.north, and A for A.Temperature.
    steps = [re.split(r"\.(?=[^\W\d])", path) for path in paths]
    for place in (-1, 0):
        if len(set(names := [own[place] for own in steps])) == len(paths):
            return "y" if paths == [f"y.{name}" for name in names] else paths, names
    return paths, paths


def _settings(layout: FeedLayout, values: str | list[str], stated: Table) -> Table:
    found: Table = {"stream": layout.stream, "sensor": layout.sensor, "time": layout.time, "values": values}
    constants = [path for path in as_list(stated.get("stream")) if path.startswith("=")]
    # On Kafka the key would name the stream, and a feed with one sensor a message is often keyed by sensor.
    found["stream"] = constants + layout.stream or (["=default"] if layout.sensor else [])
    if found["stream"] == ["stream"]:
        del found["stream"]
    chosen = {part: _one_or_list(paths) for part, paths in found.items() if paths}
    return chosen | {key: value for key, value in stated.items() if key not in chosen}


def _about_time(layout: FeedLayout) -> str:
    if layout.interval:
        return f"A step is {layout.interval:g} seconds (--interval overrides this)."
    return "Each reading is one step" + (
        "." if layout.time else ", since no time was found (--time names it)."
    )


def _start(source: LineSource, config: Config, width: int) -> Iterator[Decoded]:
    """As much of the file as is worth fitting to."""
    room = min(MOST_ROWS, _MOST_VALUES // width)
    for readings, record_index, dead_letters, skipped in batches(source, config):
        if len(readings) > room:
            dead_letters = [letter for letter in dead_letters if letter.position < record_index[room]]
            yield Decoded(readings[:room], record_index[:room], dead_letters, skipped)
            note(f"Fitting to the start of {source.name}, up to line {record_index[room]:,}.")
            return
        room -= len(readings)
        yield Decoded(readings, record_index, dead_letters, skipped)
