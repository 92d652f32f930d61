"""How much a record is needed in a sample. The lowest ranks are needed most.

| Rank | Records |
|---|---|
| 0 to 1 | The first three of every series, and of every form of record |
| 1 to 2 | A week of a few cohorts of each quantity, in stretches if it does not fit whole |
| 2 to 3 | More of the start of every series, and a week of further cohorts |
| Above 3 | What follows the week |

A cohort is up to six series of one site, which may turn out to be a group.
"""

import math
import zlib
from collections import Counter
from collections.abc import Iterable
from itertools import compress, repeat
from typing import NamedTuple

import numpy as np

from streamfilter.jit import Floats, Ints
from streamfilter.wire import columns
from streamfilter.wire.reading import Decoded

WEEK = 7 * 86_400
OPENING = 256
"""A series that is not followed for the week is known by at most this many of its first readings."""
MOST_FORMS = 4096

_COHORT, _FIRST_COHORTS = 6, 3
_STRETCH = 3 * 3600
_FEWEST_FOLLOWED = 2_000
_MOST_SERIES = 100_000
_VARYING = b"0123456789abcdefABCDEF-"


def _rank_of_opening(count: Ints) -> Floats:
    """Rank records by how many of their kind came before."""
    return np.asarray(
        np.interp(count, [0, 2, 3, 32, 33, OPENING - 1], [0, 0.9, 1, 1.5, 2, 3], right=math.inf)
    )


def forms_of(texts: list[bytes]) -> list[int]:
    """Tell records apart by what is left without their numbers, so that a new field or kind is noticed."""
    return list(map(hash, map(bytes.translate, texts, repeat(None), repeat(_VARYING))))


class FormRanks:
    """Ranks records by how many of their form came before."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()
        self._common: set[int] = set()

    def ranks(self, texts: list[bytes]) -> Floats:
        forms = forms_of(texts)
        ranks, counts = np.full(len(texts), math.inf), self._counts
        if not (rare := set(forms) - self._common):
            return ranks
        before = np.full(len(texts), OPENING)
        for k in compress(range(len(forms)), map(rare.__contains__, forms)):
            if forms[k] in counts or len(counts) < MOST_FORMS:
                before[k] = counts[forms[k]]
                counts[forms[k]] += 1
        self._common.update(form for form in rare if counts[form] >= OPENING)
        return _rank_of_opening(before)


class _State(NamedTuple):
    cohort: int
    """Its place among those of its quantity."""
    count: int  # type: ignore[assignment]
    start: float


class SeriesRanks:
    """Ranks readings by their series' cohort, and by their time since that series began."""

    def __init__(self, survey: Iterable[Decoded]) -> None:
        self._states: dict[tuple[str, str | None], _State] = {}
        self._members: Counter[str] = Counter()
        self._cohorts: dict[tuple[str, int], int] = {}
        self._counts: Counter[str] = Counter()
        """Of each quantity's cohorts."""
        names = {name: None for decoded in survey for name in columns.series(decoded.readings)[0]}
        sites: dict[str, list[str | None]] = {}
        for site, member in names:
            sites.setdefault(site, []).append(member)
        # Every site's first cohort comes before any second one, in an order that favours no name.
        places = [
            (k // _COHORT, zlib.crc32(site.encode()), site, k)
            for site in sites
            for k in range(len(sites[site]))
        ]
        for *_, site, k in sorted(places):
            self._admit((site, sites[site][k]))

    def ranks(self, decoded: Decoded, counted: bool = True) -> Floats:
        names, codes = columns.series(decoded.readings)
        if not names:
            return np.zeros(0)
        t, order, sizes = (
            columns.times(decoded.readings, "t"),
            np.argsort(codes, kind="stable"),
            np.bincount(codes),
        )
        starts, states = np.cumsum(sizes) - sizes, []
        for name, size, first in zip(names, sizes.tolist(), t[order[starts]].tolist(), strict=True):
            cohort, count, start = self._states.get(name) or self._admit(name)
            states.append((cohort, count, start if start == start else first))
            if counted and name in self._states:
                self._states[name] = _State(cohort, count + size, states[-1][2])
        cohorts, counts, begun = np.array(states, dtype=float)[codes].T
        counts[order] += np.arange(len(codes)) - np.repeat(starts, sizes)
        is_timed = np.isfinite(t - begun)
        age = np.where(is_timed, abs(t - begun), 60 * counts) / WEEK
        phase = np.where(is_timed, t % _STRETCH / _STRETCH, np.minimum(age, 0.999))
        in_week = np.where(cohorts < _FIRST_COHORTS, 1 + phase, 3 - 1 / (cohorts + 1 + age / (age + 1)))
        ranks = np.where((age <= 1) | (counts < _FEWEST_FOLLOWED), in_week, 3 + age)
        return np.asarray(np.where(cohorts < 0, math.inf, np.minimum(ranks, _rank_of_opening(counts))))

    def _admit(self, name: tuple[str, str | None]) -> _State:
        if len(self._states) >= _MOST_SERIES:
            return _State(-1, 0, math.nan)
        site, quantity = name[0], name[0].partition("/")[0]
        if (cohort := (site, self._members[site] // _COHORT)) not in self._cohorts:
            self._cohorts[cohort] = self._counts[quantity]
            self._counts[quantity] += 1
        self._members[site] += 1
        self._states[name] = _State(self._cohorts[cohort], 0, math.nan)
        return self._states[name]
