"""A proposed config as commented TOML."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import tomlkit

_Table = Mapping[str, Any]

_COMMENTS = {
    "group_id": "the streams' states are stored under this name",
    "events_topic": "each alarm, as it is raised and cleared",
    "repartition": "a stream's readings come on any partition, so they are gathered first",
    "layout": "one flat record for each value",
    "robust": "keep faulty values out of the estimates, and raise alarms",
    "interval": "seconds a step",
    "late_tolerance": "seconds; the sample has readings this late",
    "transform": "variances and posteriors are on this scale",
    "sensor_variance": "each sensor's scatter round the group; move part to spread_variance if it is real",
    "level_variance": "the level's drift in a step",
    "slope_variance": "the slope's drift in a step",
    "slope_damping": "the share of the slope that is left after a step",
    "seasons": "periods are in steps; time_zone makes them follow local time",
    "seasonal_variance": "the seasons' drift in a step",
    "spread_variance": "scatter beyond that of pure counts",
    "deviation_variance": "the drift in a step of a sensor's passing deviation",
    "deviation_damping": "the share of a deviation that is left after a step",
    "circular": "the values are angles with this period",
    "calibration": "how healthy sensors differ; each stream learns its own",
    "range": "values outside are faults; narrow it to what the sensor can read",
    "adaptive": "intervals follow each sensor's recent errors",
    "learn": "each stream goes on learning its own variances",
    "alarm_after": "seconds for which a fault must last; raise it for fewer alarms",
    "tolerance": "how far a sensor may be from its peers; unless set, each learns about this",
    "rate_per": "the values are totals, and their rise in this many seconds is filtered",
    "V": "measurement noise",
    "W": "the level's drift in a step",
    "estimate": "what `streamfilter fit` may change",
}


class Suggestion(NamedTuple):
    """A setting that is shown as a comment, for the user to take up."""

    value: float


def render(
    reasons: list[str], tables: Mapping[str, _Table], mappings: Sequence[_Table], models: Mapping[str, _Table]
) -> str:
    """Write the config. A model comes last, so that a line appended to the text is one of its settings."""
    lines = [f"# {line}" for reason in reasons for line in textwrap.wrap(_printable(reason), 108)]
    sections = [(f"[{name}]", table) for name, table in tables.items()]
    sections += [("[[input]]" if len(mappings) > 1 else "[input]", mapping) for mapping in mappings]
    sections.append(("[defaults]", {"robust": True}))
    sections += [(f"[models.{tomlkit.key(name).as_string()}]", model) for name, model in models.items()]
    for heading, table in sections:
        lines += ["", heading]
        lines += [
            _setting(key, value) + (f"  # {_COMMENTS[key]}" if key in _COMMENTS else "")
            for key, value in table.items()
        ]
    return "\n".join(lines).lstrip() + "\n"


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _setting(key: str, value: Any) -> str:
    if isinstance(value, Suggestion):
        return f"# {_setting(key, value.value)}"
    return f"{key} = {_inline(value).as_string()}"


def _inline(value: Any) -> tomlkit.items.Item:
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update(value)
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    item: tomlkit.items.Item = tomlkit.item(value)
    return item
