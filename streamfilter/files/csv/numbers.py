"""Numbers as spreadsheets and people write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from streamfilter.errors import ReadingError
from streamfilter.jit import Floats
from streamfilter.wire.input.scalars import Numbers, shown, to_float

_GAPS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_NEGATIVE = re.compile(r"\((.*\d)\)|(.*\d)-")
# Without a space, only a sign such as % or a number with decimals tells a measurement from a name like 3A.
_WITH_UNIT = re.compile(
    r"([-+−]?[\d.,]*\d(?=\s|[%°]|(?:[hk]Pa|mbar|pp[mb]|lux|dBm|rpm|k?Wh?|m?V|[mc]m|km/h|m/s)$)|[-+−]?\d+[.,]\d+)"
    r"(\s?(?:[%°]|[^\W\d_])[^\s,.:]{0,7})"
)
_WRITTEN = {
    ".": re.compile(r"[-+]?(?:[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}|\d*)(?:\.\d*)?(?:[eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:[1-9]\d{0,2}(?:\.\d{3})+|\d*)(?:,\d*)?(?:[eE][-+]?\d+)?"),
}


def _plain(cell: str) -> str:
    """Remove typography: wide digits, spaces between thousands, and other ways to write a minus."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", re.sub("[²³¹]", "?", cell))
    text = _GAPS.sub("", text.strip().replace("−", "-").replace("–", "-"))
    negative = _NEGATIVE.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _with_mark(text: str, mark: str) -> float | None:
    if not _WRITTEN[mark].fullmatch(text):
        return None if "." in text or "," in text else to_float(text)
    return to_float(text.replace(",", "") if mark == "." else text.replace(".", "").replace(",", "."))


def is_number(cell: str) -> bool:
    if to_float(cell) is not None:
        return True
    text = _plain(cell)
    return any(_with_mark(text, mark) is not None for mark in _WRITTEN)


def unit_of(cell: str) -> str:
    """Return the unit that follows a number, as in `18.0 °C`, or nothing."""
    found = _WITH_UNIT.fullmatch(cell.strip())
    return found[2].strip() if found and is_number(found[1]) and not is_number(cell) else ""


def common_unit(cells: Sequence[str]) -> str:
    """Return the unit that follows nearly every number, or nothing."""
    units = Counter(filter(None, map(unit_of, cells)))
    return next(iter(units)) if len(units) == 1 and units.total() >= 0.9 * len(cells) else ""


def without_unit(cell: str, unit: str) -> str:
    return cell.strip().removesuffix(unit).rstrip() or cell


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of most of the cells that can be read only one way."""
    votes: Counter[str] = Counter()
    for text in map(_plain, {cell for cell in cells if "." in cell or "," in cell}):
        marks = [mark for mark in _WRITTEN if _with_mark(text, mark) is not None]
        if len(marks) == 1:
            votes[marks[0]] += 1
    return max(sorted(votes, reverse=True), key=votes.__getitem__, default=None)


def is_ambiguous(cell: str) -> bool:
    """Tell whether a cell is like 1,234. With nothing else to go by, 1.234 has a decimal point."""
    return "," in cell and all(_with_mark(_plain(cell), mark) is not None for mark in _WRITTEN)


class NumberColumn:
    """Reads one column. `mark` is its decimal mark, where the file has shown one."""

    def __init__(self, name: str, mark: str | None, missing: Numbers) -> None:
        self._name = name
        self._mark = mark
        self._missing = missing

    def quickly(self, cells: Sequence[str]) -> Floats:
        """Read all the cells at once, or raise `ValueError` if any of them needs a closer look."""
        text = "\n".join(cells)
        if "_" in text or (self._mark == "," and "." in text):
            raise ValueError
        if self._mark == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        if self._missing.units:
            cells = list(map(self._missing.without_unit, cells))
        return self._missing.blanked(np.array([float(cell) if cell else np.nan for cell in cells]))

    def one(self, cell: str) -> float | None:
        if cell.strip().lower() in self._missing.words:
            return None
        cell = self._missing.without_unit(cell) if self._missing.units else cell
        text = _plain(cell)
        if self._mark is None and is_ambiguous(cell):
            raise ReadingError(
                "invalid_value", f"{self._name}: {shown(cell)} is ambiguous; set input.decimal"
            )
        number = _with_mark(text, self._mark or ("," if text.rfind(",") > text.rfind(".") else "."))
        if number is None:
            other = f" with {self._mark!r} as the decimal mark" if is_number(cell) else ""
            raise ReadingError("invalid_value", f"{self._name}: {shown(cell)} is not a number{other}")
        return None if number in self._missing.sentinels else number
