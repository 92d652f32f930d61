"""Which slot in a group each sensor's name has."""

import functools
from collections.abc import Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any

import numpy as np

from streamfilter.errors import ReadingError
from streamfilter.jit import Ints
from streamfilter.settings import suggestion

VACANT = ""

_WORTH_A_TABLE = 16


@functools.lru_cache(maxsize=4096)
def indices(sensors: tuple[str, ...]) -> dict[str, int]:
    return {name: index for index, name in enumerate(sensors) if name != VACANT}


def find(groups: Sequence[tuple[str, ...]], names: Sequence[Any]) -> Ints:
    """Return each name's index in its own group of sensors, or -1."""
    with suppress(ValueError):
        if all(names) and max(map(len, groups), default=0) < _WORTH_A_TABLE:
            return np.fromiter(map(tuple.index, groups, names), np.int64, len(names))
    ids = list(map(id, groups))  # Hashing a tuple takes a step for each of its names.
    tables = {key: indices(group) for key, group in dict(zip(ids, groups, strict=True)).items()}
    return np.fromiter(map(dict.get, map(tables.__getitem__, ids), names, repeat(-1)), np.int64, len(names))


def unknown(name: str, sensors: tuple[str, ...]) -> ReadingError:
    hint = suggestion(name[:80], sensors[:50])
    return ReadingError("unknown_sensor", f"the model has no sensor {name[:80]!r}; {hint}")


def admit(sensors: tuple[str, ...], name: str, limit: int, id_bytes: int) -> tuple[str, ...]:
    """Add a sensor to a group's names. A name that is the number of a vacant slot takes that slot."""
    check_id("sensor", name, id_bytes)
    vacancies = [index for index, held in enumerate(sensors) if held == VACANT]
    if not vacancies and len(sensors) >= limit:
        raise ReadingError(
            "too_many_sensors", f"{name!r} would be one more than the {limit} sensors that the model allows"
        )
    index = next((index for index in vacancies if str(index) == name), min(vacancies, default=len(sensors)))
    return shared((*sensors[:index], name, *sensors[index + 1 :]))


@functools.lru_cache(maxsize=4096)
def shared(sensors: tuple[str, ...]) -> tuple[str, ...]:
    """Return one tuple for all the streams that have the same sensors."""
    return sensors


def check_id(what: str, name: str, limit: int) -> None:
    try:
        size = len(name.encode())
    except UnicodeError:
        raise ReadingError("invalid_value", f"the {what} id is not valid Unicode") from None
    if size > limit:
        raise ReadingError("id_too_long", f"the {what} id has {size} bytes, and limits.id_bytes is {limit}")
    if not size:
        raise ReadingError("invalid_value", f"the {what} id is empty")
