"""The `high` and `low` alarms of `[[level_alarms]]`.

Each bound of each rule is judged by itself, and a side's alarm is open while any of its bounds is breached.
"""

import functools
import math
import struct
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamfilter.config.level_alarms import LevelAlarm, can_look_ahead, has_level, is_literal
from streamfilter.engine.alarms import HIGH, LOW, Alarm, Change, Sides
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Batch, Posteriors
from streamfilter.filtering.forecast import forecast
from streamfilter.filtering.row import LATE, REPEAT
from streamfilter.jit import Floats, Ints
from streamfilter.jit.fields import Fields
from streamfilter.models import Model
from streamfilter.models.summary import summarise

SETTLING, FORECAST_SETTLING = 5, 20
"""The first readings of a stream raise nothing, since one wild value can still carry its level or slope."""
CLEARLY_BACK, BARELY_BACK = 5, 60
"""The readings inside a bound that end a breach, if the level is inside by the margin, and if it is not."""
MARGIN = 2.0
"""In half-widths of the level's 95% interval."""
LONGEST_HOLD = 1800.0
"""Ending a breach also takes the rule's `after`, up to this many seconds."""
SEASONAL_HORIZONS = 12
"""A seasonal level may cross and come back within `ahead`, so it is forecast at so many points."""


class Breach(Fields, after=Sides):
    """Each bound's part of the `levels` section."""

    key: int
    """Which bound it is, so that it keeps its past when the rules change."""
    open: bool
    run: int
    """The readings in a row that speak for changing `open`."""
    began: float
    """The time of the first of those."""


class Bound(NamedTuple):
    reason: int
    value: float
    after: float
    ahead: float
    key: int

    @property
    def sign(self) -> int:
        return 1 if self.reason == HIGH else -1


class _Seen(NamedTuple):
    """One reading's level against one bound."""

    level: float
    outlook: float
    """The furthest that the level goes towards the bound, now or within `ahead`."""
    edge: float
    """That, moved towards the bound by the margin."""


def _bounds(rule: LevelAlarm) -> Iterator[Bound]:
    for reason, value in ((HIGH, rule.above), (LOW, rule.below)):
        if value is not None:
            key = zlib.crc32(struct.pack("<Bdd", reason, value, rule.ahead)) + 1
            yield Bound(reason, value, rule.after, rule.ahead, key)


def rules_of(model: Model, rules: Sequence[LevelAlarm]) -> list[LevelAlarm]:
    return [rule for rule in rules if has_level(model) and rule.may_apply_to(model)]


def sections(rules: Sequence[LevelAlarm]) -> dict[str, Floats]:
    """Make room for the most bounds that one stream can have."""
    named: Counter[str] = Counter()
    shared = 0
    for rule in rules:
        count = len(list(_bounds(rule)))
        if all(map(is_literal, rule.streams)):
            named.update(dict.fromkeys(rule.streams, count))
        else:
            shared += count
    return {"levels": np.zeros(Breach.length(shared + max(named.values(), default=0)) if rules else 0)}


class LevelWatch:
    """Holds one model's levels against their bounds. `names` has each slot's stream."""

    def __init__(
        self, model: Model, bank: Bank, names: Sequence[str | None], rules: Sequence[LevelAlarm]
    ) -> None:
        self._model, self._bank, self._names, self.rules = model, bank, names, rules
        self._start = bank.sections["levels"].start
        self.looks_ahead = can_look_ahead(model) and any(rule.ahead for rule in rules)
        """Whether `update` needs the state after each reading."""
        self._bounds_of = functools.lru_cache(2**16)(
            lambda name: [bound for rule in rules if rule.matches(name) for bound in _bounds(rule)]
        )

    def update(self, batch: Batch, seen: Floats, out: Posteriors) -> list[tuple[Change, str]]:
        """Take in accepted readings, and list the alarms that change, each with its explanation."""
        if not self.rules:
            return []
        fresh = (out.flags & (LATE | REPEAT) == 0) & ~np.isnan(batch.y).all(axis=1)
        level = summarise(self._model, out, np.arange(len(seen)), np.zeros(len(seen), np.int64))
        fresh &= np.isfinite(level.level)
        slots, own = np.unique(batch.slots, return_inverse=True)
        alike: dict[tuple[Bound, ...], list[int]] = {}
        for position, slot in enumerate(slots.tolist()):
            alike.setdefault(tuple(self._bounds_of(self._names[slot])), []).append(position)
        changes: list[tuple[Change, str]] = []
        for bounds, positions in alike.items():
            if not bounds or not len(chosen := np.flatnonzero(fresh & np.isin(own, positions))):
                continue
            views = np.empty((len(chosen), len(bounds), len(_Seen._fields)))
            for i, bound in enumerate(bounds):
                now = level.level[chosen]
                outlook = self._outlook(bound, now, out, chosen)
                edge = (level.level_upper if bound.reason == HIGH else level.level_lower)[chosen]
                views[:, i] = np.column_stack([now, outlook, outlook + MARGIN * (edge - now)])
            for at in self._eventful(bounds, batch.slots[chosen], views[..., 1]).tolist():
                k = int(chosen[at])
                t = float(seen[k] if math.isnan(out.t[k]) else out.t[k])
                row, views_now = self._bank.rows[batch.slots[k]], list(map(_Seen._make, views[at].tolist()))
                changes += self._judge(row, bounds, views_now, k, t, out.step[k] > SETTLING)
        return changes

    def follow_rules(self, slot: int, stored: Floats) -> None:
        """Fill a stream's section from a stored one, which may be that of other rules.

        A bound that is new takes over its side's open alarm, so that moving a bound clears nothing by itself.
        """
        section = self._bank.rows[slot, self._bank.sections["levels"]]
        section[:] = 0.0
        if not (len(section) and len(stored)) or len(stored) % Breach.size != Sides.size % Breach.size:
            return
        stored, bounds = stored.copy(), self._bounds_of(self._names[slot])
        known: dict[float, list[np.void]] = {}
        for part in Breach.table(stored):
            known.setdefault(part["key"], []).append(part)
        for i, bound in enumerate(bounds):
            before = Sides.of(stored, 0, bound.reason)
            if known.get(bound.key):
                Breach.table(section)[i] = known[bound.key].pop(0)
            elif before[0]:
                Breach(section, 0, i).open = True
            if Breach(section, 0, i).open:
                Sides.of(section, 0, bound.reason)[:] = before
        _label([Breach(section, 0, i) for i in range(len(bounds))], bounds)

    def _outlook(self, bound: Bound, level: Floats, out: Posteriors, chosen: Ints) -> Floats:
        if not (bound.ahead and self.looks_ahead):
            return level
        steps = math.ceil(bound.ahead / (self._model.settings.interval or 1.0))
        points = SEASONAL_HORIZONS if len(self._model.canonical.system.dynamics.frequencies) else 1
        horizons = sorted({math.ceil(steps * (n + 1) / points) for n in range(points)})
        furthest, every = bound.sign * level, np.arange(len(chosen))
        for ahead in forecast(self._bank, out.states[chosen], horizons):
            # The band would hold the level within what the sensors read now.
            future = summarise(self._model, ahead._replace(band=ahead.band[:0]), every, 0 * every).level
            furthest = np.fmax(furthest, bound.sign * future)
        return np.where(out.step[chosen] > FORECAST_SETTLING, bound.sign * furthest, level)

    def _eventful(self, bounds: Sequence[Bound], slots: Ints, outlooks: Floats) -> Ints:
        """Return the readings of streams that are, or have lately been, beyond a bound."""
        values, signs = np.array([(bound.value, bound.sign) for bound in bounds]).T
        beyond = (signs * (outlooks - values) > 0).any(axis=1)
        stirred = beyond | self._bank.rows[slots, self._bank.sections["levels"]].any(axis=1)
        return np.flatnonzero(np.isin(slots, slots[stirred]))

    def _judge(
        self, row: Floats, bounds: Sequence[Bound], views: Sequence[_Seen], k: int, t: float, settled: bool
    ) -> Iterator[tuple[Change, str]]:
        breaches = [Breach(row, self._start, i) for i in range(len(bounds))]
        for reason in (HIGH, LOW):
            side, own = (
                Sides.of(row, self._start, reason),
                [i for i, b in enumerate(bounds) if b.reason == reason],
            )
            for i in own:
                began = _advance(breaches[i], bounds[i], views[i], t, settled)
                if began is not None and not side[0]:
                    side[:] = 1.0, began, t
                    yield Change(k, Alarm(None, reason, began, t), True), _explain(bounds[i], views[i])
            if side[0] and not any(breaches[i].open for i in own):
                alarm, side[:] = Alarm(None, reason, side[1], side[2]), 0.0
                yield Change(k, alarm, False), f"the level is back at {views[0].level:.4g}"
        _label(breaches, bounds)


def _advance(own: Breach, bound: Bound, seen: _Seen, t: float, settled: bool) -> float | None:
    """Take in one reading. If it opens the breach, return when that began. Without times, nothing waits."""
    beyond, opened = bound.sign * (seen.outlook - bound.value) > 0, None
    if beyond == own.open:
        own.run = 0
    else:
        own.run, own.began = own.run + 1, t if not own.run or t < own.began else own.began
        if beyond and settled and not t - own.began < bound.after:
            own.open, own.run, opened = True, 0, own.began
        elif own.open and not t - own.began < min(bound.after, LONGEST_HOLD):
            clearly = bound.sign * (seen.edge - bound.value) < 0
            if own.run >= (CLEARLY_BACK if clearly else BARELY_BACK):
                own.open, own.run = False, 0
    own.began = own.began if own.run else 0.0
    return opened


def _label(breaches: Sequence[Breach], bounds: Sequence[Bound]) -> None:
    """Write the keys. A stream at rest has only zeros, whether or not its readings were looked at."""
    stirred = any(own.open or own.run for own in breaches)
    for own, bound in zip(breaches, bounds, strict=True):
        own.key = bound.key * stirred


def _explain(bound: Bound, seen: _Seen) -> str:
    limit = f"{'above' if bound.reason == HIGH else 'below'} {bound.value:g}"
    if bound.sign * (seen.level - bound.value) > 0:
        return f"the level is {seen.level:.4g}, {limit}"
    return f"the level is {seen.level:.4g}, and is forecast to be {limit} within {bound.ahead:g} s"
