"""Which columns of a sample say whether a value is good, and by what marks."""

import re
from typing import NamedTuple

import numpy as np

from streamfilter.autoconfig.discovery import vocabulary
from streamfilter.autoconfig.sample import Sample
from streamfilter.jit import Floats
from streamfilter.wire.input.cells import Mask
from streamfilter.wire.input.paths import is_field, to_label
from streamfilter.wire.input.quality import is_bad, verdict

_MOST_CODES, _MOST_WORDS = 12, 50
_OPC_DA_GOOD = ("19[2-9]", "2[01][0-9]")

Good = tuple[bool | int | str, ...]
"""As the setting `good`. With none, the usual words decide."""


class Marks(NamedTuple):
    good: Good
    values: list[int]
    """The columns that it speaks for."""


def find_marks(sample: Sample, free: list[int], numeric: list[int]) -> dict[int, Marks]:
    """Find the columns of marks, by their names and by what they hold. `numeric` may be measurements."""
    settings = sample.config.input
    if settings.quality:
        paths = [settings.quality] if isinstance(settings.quality, str) else settings.quality
        own = [numeric] if len(paths) == 1 else [[column] for column in numeric]
        pairs = zip(paths, own, strict=False)
        return {
            sample.find(path, "quality"): Marks(settings.good, of) for path, of in pairs if is_field(path)
        }
    named = {i: mark for i in free if (mark := vocabulary.as_a_mark(sample.names[i]))}
    goods = {
        i: good for i, (_, word) in named.items() if (good := _good(sample, i, word, numeric)) is not None
    }
    found = {
        i: Marks(
            good, [own for own in numeric if own not in goods and _speaks_for(sample, i, named[i][0], own)]
        )
        for i, good in goods.items()
    }
    # Where a value has several, its own comes before one of the whole row, and a quality before a status.
    order = sorted(found, key=lambda i: (not named[i][0], named[i][1] == "status"))
    return {i: found[i] for i in order if found[i].values}


def bad_rows(sample: Sample, column: int, good: Good) -> Mask:
    codes, labels = sample.codes(column)
    globs = [to_label(mark) or "" for mark in good]
    return np.array([*(is_bad(label, globs) for label in labels), False])[codes]


def _good(sample: Sample, column: int, word: str, numeric: list[int]) -> Good | None:
    """Tell the good marks of a column that is called by this word, or None if it holds something else."""
    codes, labels = sample.codes(column)
    is_text = sample.kinds[column] == "text"
    if not 0 < len(labels) <= (_MOST_WORDS if is_text else _MOST_CODES):
        return None
    usual = labels[int(np.bincount(codes[codes >= 0]).argmax())]
    is_switch = {label.lower() for label in labels} <= {"true", "false", "yes", "no", "0", "1"}
    if word == "error":
        clear = [usual] if verdict(usual) or usual in ("False", "FALSE", "no") else []
        is_clear = usual.lower() in ("0", "false", "no") or verdict(usual) or np.mean(codes < 0) > 0.5
        nothing = [] if is_switch else ["[Nn]one", "[Oo][Kk]"]
        return (0, False, *nothing, *(own for own in clear if own.lower() != "true")) if is_clear else None
    if is_text:
        return (
            ()
            if any(verdict(label) is not None for label in labels) and not (is_switch and word == "status")
            else None
        )
    if word == "valid":
        return (1, True) if is_switch else None
    if usual == "192":
        return _OPC_DA_GOOD
    if not all(label.isdigit() for label in labels):
        return None
    # OPC UA leaves out a status that is good.
    if word == "quality" and np.mean(codes < 0) > 0.5:
        return (0,)
    unusual = (codes >= 0) & (codes != labels.index(usual))
    if (word == "quality" and int(usual) < 2) or any(
        _is_filled_in(sample.numbers(i), unusual) for i in numeric if i != column
    ):
        return (int(usual),) if str(int(usual)) == usual else (int(usual), usual)
    return None


def _is_filled_in(numbers: Floats, rows: Mask) -> bool:
    """Tell whether some rows all have one value, which lies beyond those of all the others."""
    own, others = (np.unique(numbers[mask & np.isfinite(numbers)]) for mask in (rows, ~rows))
    return (
        len(own) == 1
        and rows.sum() > 2
        and len(others) > _MOST_CODES
        and not others[0] <= own[0] <= others[-1]
    )


def _speaks_for(sample: Sample, column: int, subject: str, value: int) -> bool:
    """Tell whether a mark is about a value: it has the value's name, or none and stands beside it."""
    mark, path = sample.names[column], sample.names[value]
    if subject:
        return re.fullmatch(rf"{re.escape(subject)}( ?[(\[].*)?", vocabulary.short_name(path)) is not None
    parent = vocabulary.parent_of(vocabulary.whole_mark(mark))
    return bool(sample.table) or parent in ("", "tags") or path.startswith(f"{parent}.")
