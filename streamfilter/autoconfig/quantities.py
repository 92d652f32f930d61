"""From the samples to the quantities in them, each with its mapping and the streams of its model."""

import glob
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from streamfilter.autoconfig.discovery import kinds, vocabulary
from streamfilter.autoconfig.discovery.columns import find_roles
from streamfilter.autoconfig.discovery.fields import Guess
from streamfilter.autoconfig.discovery.grouping import MOST_QUANTITIES, FeedLayout, LayoutFinder, sensor_names
from streamfilter.autoconfig.sample import Sample
from streamfilter.config.input import as_list
from streamfilter.errors import UsageError
from streamfilter.files.errors import NoSuchField
from streamfilter.files.stderr import listed
from streamfilter.wire.input.paths import last_name

ONLY_MODEL = "feed"
"""The model's name where a feed has one quantity."""

_UNLIKE = 3.0
_MOST_LISTED = 64


@dataclass
class Quantity:
    name: str
    layout: FeedLayout
    mapping: dict[str, Any] = field(default_factory=dict)
    sensors: list[str] | int = 1
    """The model's sensors in a wide layout."""
    streams: list[str] = field(default_factory=list)
    """The model's patterns; none for all streams."""


class Found(NamedTuple):
    quantities: list[Quantity]
    reasons: list[str]
    """What to tell the user."""
    guesses: dict[str, Guess]
    """By column."""


def find_quantities(samples: list[Sample], group: bool | None, sensor: list[str]) -> Found:
    """Find the quantities, with their names but no mappings yet."""
    found = kinds.kinds_of(samples, sensor)
    stated = samples[0].config.input
    ranks = [0 if stated.where or stated.values else kinds.host_likeness(kind) for kind in found]
    problems: list[NoSuchField] = []
    for rank in range(3):
        wanted = [kind for kind, own in zip(found, ranks, strict=True) if own == rank]
        quantities, reasons, guesses = _lay_out(wanted, group, sensor, problems)
        if quantities:
            break
    if not quantities:
        raise problems[0] if problems else UsageError(f"{samples[0].name} holds no readings")
    if len(quantities) > MOST_QUANTITIES:
        left = listed([quantity.name for quantity in quantities[MOST_QUANTITIES:]])
        reasons.append(f"Only the first {MOST_QUANTITIES} quantities are taken, and not {left}.")
        del quantities[MOST_QUANTITIES:]
    unused = {name: guess.role for name, guess in guesses.items() if not guess.is_used}
    if names := [f"{name} ({role})" if role else name for name, role in unused.items()]:
        reasons.append(f"Not used: {listed(names)}. --values chooses the measurements.")
    taken = [
        kinds.title(kind)
        for kind in found
        if any(kind.where.items() <= one.layout.settings.get("where", {}).items() for one in quantities)
    ]
    if others := [name for name in dict.fromkeys(map(kinds.title, found)) if name and name not in taken]:
        reasons.append(
            f"Passed over as other traffic: {listed(others)}. --set where=... chooses the messages."
        )
    _make_unique(quantities)
    return Found(quantities, list(dict.fromkeys(reasons)), guesses)


def _lay_out(
    samples: list[Sample], group: bool | None, sensor: list[str], problems: list[NoSuchField]
) -> Found:
    """Add to `problems` why a sample has no quantity."""
    found = Found([], [], {})
    for sample in samples:
        try:
            roles = find_roles(sample, sensor)
            finder = LayoutFinder(roles, group, bool(sensor))
            layouts = finder.layouts()
        except NoSuchField as error:
            problems.append(error)
            continue
        found.quantities.extend(Quantity(_name(own, sample, len(layouts) == 1), own) for own in layouts)
        found.reasons.extend(finder.reasons)
        for column, guess in sorted(roles.guesses.items()):
            if guess.is_used or sample.names[column] not in found.guesses:
                found.guesses[sample.names[column]] = guess
    return found


def _name(layout: FeedLayout, sample: Sample, is_alone: bool) -> str:
    """Name a quantity by its field, by what its fields' names share, or by its kind of message."""
    paths = layout.values
    names = paths if sample.table else [last_name(path) for path in paths]
    if len(names) > 1:
        starts, ends = _shared_start(names), _shared_start([name[::-1] for name in names])[::-1]
        names = [shared for part in (starts, ends) if len(shared := part.strip(" _.-0123456789")) > 2] or [
            "+".join(names[:3])
        ]
    name = (kinds.title(sample) if is_alone and vocabulary.is_generic(paths[0]) else "") or names[0]
    return re.sub(r"\s*[/\x00-\x1f]+\s*", " ", name).strip()[:60] or "value"


def _shared_start(names: list[str]) -> str:
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in alike)


def _make_unique(quantities: list[Quantity]) -> None:
    counts = Counter(quantity.name for quantity in quantities)
    seen: Counter[str] = Counter()
    for quantity in quantities:
        where = quantity.layout.settings.get("where", {})
        if counts[quantity.name] > 1 and (
            kind := next((v for v in where.values() if type(v) is str and re.fullmatch(r"[\w .-]+", v)), None)
        ):
            quantity.name = f"{kind}_{quantity.name}"
        seen[quantity.name] += 1
        quantity.name += f"_{seen[quantity.name]}" if seen[quantity.name] > 1 else ""


def with_mappings(
    quantities: list[Quantity], stated: dict[str, Any], is_table: bool, is_keyed: bool
) -> list[Quantity]:
    """Give each quantity its mapping. Where there are several, a stream's name ends in its quantity's."""
    several, found = len(quantities) > 1, []
    for quantity in quantities:
        layout = quantity.layout
        stream = [path for path in as_list(stated.get("stream")) if path.startswith("=")] + layout.stream
        if several:
            streams = [f"*/{glob.escape(quantity.name)}" if stream else glob.escape(quantity.name)]
            stream = [*stream, f"={quantity.name}"]
        else:
            # The key would name the stream, and one sensor a message is often keyed by sensor.
            streams, stream = (
                [],
                [] if stream == ["stream"] else stream or (["=default"] if layout.sensor or is_keyed else []),
            )
        values, sensors = _values(layout, is_table)
        paths = {"stream": stream, "sensor": layout.sensor, "time": layout.time}
        mapping = {part: own[0] if len(own) == 1 else own for part, own in paths.items() if own}
        mapping |= {"values": values} | layout.settings
        mapping |= {key: value for key, value in stated.items() if key not in mapping and key not in paths}
        name = quantity.name if several else ONLY_MODEL
        found += _by_scale(Quantity(name, layout, mapping, sensors, streams), stream)
    return found


def _values(layout: FeedLayout, is_table: bool) -> tuple[str | list[str], list[str] | int]:
    """Return the `values` setting, and the model's sensors in a wide layout."""
    paths = layout.values
    if len(paths) == 1:
        return paths[0], 1
    if is_table:
        return paths, paths
    if paths == [f"y.{index}" for index in range(len(paths))]:
        return "y", len(paths)
    names = sensor_names(paths)
    return "y" if paths == [f"y.{name}" for name in names] else paths, names


def _by_scale(quantity: Quantity, stream: list[str]) -> list[Quantity]:
    """Give streams of unlike scales, such as a temperature and a humidity in one column, their own models.

    The models share a mapping. The last is for the most streams, and takes any that are new.
    """
    scales = {name: scale for name, scale in quantity.layout.scales.items() if scale > 0}
    names = sorted(scales, key=scales.__getitem__)
    cuts = np.flatnonzero(np.diff(np.log([scales[name] for name in names])) > np.log(_UNLIKE)) + 1
    *few, most = sorted((part.tolist() for part in np.split(np.array(names, dtype=object), cuts)), key=len)
    if not few or len(names) - len(most) > _MOST_LISTED:
        return [quantity]
    before = "".join(f"{path[1:]}/" for path in stream[:-1] if path[0] == "=")
    after = f"/{stream[-1][1:]}" if stream and stream[-1][0] == "=" else ""
    return [
        *(
            replace(
                quantity, name=own[0] + after, streams=[glob.escape(before + name + after) for name in own]
            )
            for own in few
        ),
        quantity,
    ]
