"""Marks of quality, which a source sends beside its values."""

import re
from functools import lru_cache

from streamfilter.wire.input.paths import ABSENT, matches, to_label

_BAD = re.compile(
    r"\b(bad|uncertain|questionable|suspect|invalid|fail\w*|fault\w*|err(ors?)?|stale|rejected|nok|false"
    r"|not (ok|good|valid))\b|^no$"
)
_GOOD = re.compile(r"\b(good|ok|valid|pass(ed)?|true|success|no (error|fault|failure)s?)\b|^yes$")


def is_bad(mark: object, good: list[str]) -> bool:
    """Tell whether a mark matches none of the `good` globs or, with none given, is a usual word for bad."""
    if mark is ABSENT or mark is None or mark == "":
        return False
    return not matches(mark, good) if good else verdict(to_label(mark) or "") is False


@lru_cache(maxsize=256)
def _verdict(mark: str) -> bool | None:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[_-]", " ", mark).lower().strip()
    # An OPC UA status comes with a sentence that may use any word, but its name begins with its severity.
    if severity := re.search(r"\bstatus (good|uncertain|bad)\b", words):
        return severity[1] == "good"
    if _BAD.search(re.sub(r"\bno (error|fault|failure)s?\b", "", words)):
        return False
    return True if _GOOD.search(words) else None


def verdict(mark: str) -> bool | None:
    """Return whether a word says that a value is good, or None if it says neither."""
    return _verdict(mark[:500])
