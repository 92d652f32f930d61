"""`init` and `replay` for a data frame, which is read as the CSV file that pandas would write of it."""

import dataclasses
import io
import os
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
from msgspec.structs import replace

from streamfilter.autoconfig.propose import Overrides, propose_for_file
from streamfilter.config import Config, parse_config
from streamfilter.config.loading import read_document
from streamfilter.config.output import OutputSettings
from streamfilter.errors import ConfigError, UsageError
from streamfilter.extras import require
from streamfilter.files import replay as file_replay
from streamfilter.wire.output.records import RecordType, event_type, row_type

if TYPE_CHECKING:
    import pandas

_NAME = "the data frame"
_AS_WRITTEN: dict[str, Any] = {"encoding": "utf-8", "separator": ","}


def init(
    frame: "pandas.DataFrame",
    *,
    interval: float | None = None,
    group: bool | None = None,
    transform: str | None = None,
    **settings: Any,
) -> str:
    """Return a fitted config, as TOML, for the feed that this frame is a sample of.

    The arguments override what would be detected. `settings` are those of `[input]`, such as `values`.
    """
    stated = {
        key: [value] if key == "missing" and not isinstance(value, list) else value
        for key, value in settings.items()
    }
    with _as_file(frame) as (path, _):
        return propose_for_file(path, Overrides(stated, interval, group, transform), _NAME, _AS_WRITTEN)


def replay(
    config: str | os.PathLike[str], frame: "pandas.DataFrame"
) -> tuple["pandas.DataFrame", "pandas.DataFrame"]:
    """Filter a frame in order of time, and return its rows and events. `config` is TOML text or a path."""
    given, rows, events = _config(config), io.BytesIO(), io.BytesIO()
    output = (
        replace(given.output, format="json")
        if given.output.layout == "rows"
        else OutputSettings(layout="rows")
    )
    with _as_file(frame) as (path, types):
        # A config may say how its own feed spells what the frame holds as numbers and times.
        spelling = _AS_WRITTEN | ({} if "O" in types else {"decimal": "."})
        spelling |= {"time_format": None, "time_unit": "auto"} if "M" in types else {}
        inputs = tuple(replace(mapping, **spelling) for mapping in given.inputs)
        used = dataclasses.replace(given, inputs=inputs, output=output)
        file_replay.replay(used, path, None, file_replay.Outputs(rows, "json", events), sort=True, name=_NAME)
    return _as_frame(rows, row_type(output)), _as_frame(events, event_type(output))


def _config(config: str | os.PathLike[str]) -> Config:
    if not isinstance(config, str) or "\n" not in config:
        return parse_config(read_document(Path(config)), folder=Path(config).parent)
    try:
        return parse_config(tomllib.loads(config))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"the config is not valid TOML: {error}") from None


@contextmanager
def _as_file(given: Any) -> Iterator[tuple[Path, set[str]]]:
    """Write a frame, with its index unless that only numbers the rows. Also gives its columns' kinds."""
    pandas = require("pandas", "pandas", "a data frame")
    if not isinstance(given, pandas.DataFrame | pandas.Series):
        raise UsageError(f"expected a pandas DataFrame, not {type(given).__name__}")
    frame = (
        given.to_frame("value" if given.name is None else given.name)
        if given.ndim == 1
        else given.copy(deep=False)
    )
    frame.columns = [
        ".".join(filter(None, map(str, own))) if type(own) is tuple else str(own) for own in frame.columns
    ]
    for level, name in reversed(list(enumerate(frame.index.names))):
        labels = frame.index.get_level_values(level)
        if name is not None or labels.dtype.kind not in "iu":
            name = name or ("time" if labels.dtype.kind in "Mmf" else f"level_{level}")
            if str(name) not in frame.columns:
                frame.insert(0, str(name), labels)
    for place, kind in enumerate(frame.dtypes):
        if kind.kind == "m":
            frame.isetitem(place, frame.iloc[:, place].dt.total_seconds())
        elif kind.kind == "b":
            frame.isetitem(place, frame.iloc[:, place].map({True: "true", False: "false"}))
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "frame.csv"), index=False, encoding="utf-8")
        yield path, {kind.kind for kind in frame.dtypes}


def _as_frame(lines: io.BytesIO, record: RecordType) -> "pandas.DataFrame":
    """Read JSON Lines a piece at a time. An empty frame has the columns too."""
    library, decode = require("pandas", "pandas", "a data frame"), msgspec.json.Decoder().decode_lines
    lines.seek(0)
    pieces = [b"".join(piece) for piece in iter(lambda: lines.readlines(2**22), [])] or [b""]
    numbers = {name: kind for name, kind in record.fields.items() if kind is not str}
    frames = (
        library.DataFrame(decode(piece), columns=list(record.fields)).astype(numbers) for piece in pieces
    )
    whole: pandas.DataFrame = library.concat(frames, ignore_index=True)
    return whole
