"""Whether values from a list of fields reach a model in order or by name."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from streamfilter.models import Model
from streamfilter.wire.input.paths import last_name


class Naming:
    """Values stay a list, unless their fields are called what the stream's model calls them.

    For the part "x" those are its regressors, else its sensors. `by_name` says the fields are such names.
    """

    def __init__(
        self, fields: Sequence[str], models: Iterable[Model], part: str, by_name: bool = False
    ) -> None:
        self._choices: list[tuple[Model, tuple[str, ...] | None]] = []
        for model in models:
            known = (model.regressors or ("0",)) if part == "x" else model.sensors
            given = tuple(fields) if by_name and tuple(fields) != tuple(known) else None
            self._choices.append((model, given if is_named(known) and by_name else _names(fields, known)))
        self._same_for_all = len({names for _, names in self._choices}) == 1
        self._of_stream = lru_cache(maxsize=65_536)(self._choose)
        self.in_order = all(names is None for _, names in self._choices)
        """Whether `arrange` leaves every list as it is."""

    def arrange(self, stream: str, values: list[Any]) -> list[Any] | dict[str, Any]:
        names = self._choices[0][1] if self._same_for_all else self._of_stream(stream)
        return values if names is None else dict(zip(names, values, strict=False))

    def _choose(self, stream: str) -> tuple[str, ...] | None:
        for model, names in self._choices:
            if model.matches(stream):
                return names
        return None


def is_named(names: Sequence[str]) -> bool:
    """Tell whether a model's sensors or regressors were listed, rather than counted."""
    return list(names) != [str(index) for index in range(len(names))]


def _names(fields: Sequence[str], known: Sequence[str]) -> tuple[str, ...] | None:
    """Find the model's name for each field: its path or one step of it. None keeps the order."""
    if not known:  # The model admits names as they appear.
        last = tuple(last_name(f) if "[" in f else f.rpartition(".")[2] for f in fields)
        return last if len(set(last)) == len(last) else tuple(fields)
    if not is_named(known):
        return None
    found = [next((name for name in _spellings(field) if name in known), None) for field in fields]
    names = tuple(name for name in found if name is not None)
    return names if len(set(names)) == len(fields) and names != tuple(known) else None


def _spellings(field: str) -> list[str]:
    steps = field.split(".")
    return [".".join(steps[start:]) for start in range(len(steps))] + steps[::-1] + [last_name(field)]
