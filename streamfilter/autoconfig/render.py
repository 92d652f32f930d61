"""A proposed config as commented TOML."""

import textwrap
from collections.abc import Mapping
from typing import Any

import tomlkit

MODEL_NAME = "feed"

_COMMENTS = {
    "interval": "seconds a step",
    "late_tolerance": "seconds; the sample has readings this late",
    "transform": "variances and posteriors are on this scale",
    "sensor_variance": "each sensor's scatter round the group; move part to spread_variance if it is real",
    "level_variance": "the level's drift in a step",
    "offset_variance": "the drift in a step of each sensor's steady difference from the group",
    "offset_spread_variance": "of those differences in the long run",
    "V": "measurement noise",
    "W": "the level's drift in a step",
    "estimate": "what `streamfilter fit` may change",
}


def render(reasons: list[str], settings: Mapping[str, Any], model: Mapping[str, Any]) -> str:
    """The model comes last, so that a line appended to the text is a setting of the model."""
    lines = [f"# {line}" for reason in reasons for line in textwrap.wrap(_printable(reason), 108)]
    if settings:
        lines += ["", "[input]", *(_setting(key, value) for key, value in settings.items())]
    lines += ["", "[defaults]", "robust = true  # keep faulty values out of the estimates, and raise alarms"]
    lines += ["", f"[models.{MODEL_NAME}]"]
    for key, value in model.items():
        lines.append(_setting(key, value) + (f"  # {_COMMENTS[key]}" if key in _COMMENTS else ""))
    return "\n".join(lines) + "\n"


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _setting(key: str, value: Any) -> str:
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update(value)
        return f"{key} = {table.as_string()}"
    return f"{key} = {tomlkit.item(value).as_string()}"
