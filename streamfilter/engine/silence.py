"""When a stream or one of its sensors has been quiet for too long."""

import math

import numpy as np

from streamfilter.filtering.bank import Bank
from streamfilter.jit import Floats, Ints, inline
from streamfilter.jit.fields import Fields
from streamfilter.models import Model

SILENT_GAPS, SILENT_SECONDS = 10.0, 30.0
"""Unless `silent_after` is set, silence lasts this many usual gaps, and at least this long."""
LONGER, SHORTER = 0.3, 0.02
"""A usual gap grows quickly and shrinks slowly, so that readings that come in bursts do not seem to stop."""


class Arrivals(Fields):
    """The stream's part of the `alarms` section."""

    arrival: float
    """When its last reading arrived."""
    gap: float
    """The usual time between two."""


class Reports(Fields, after=Arrivals):
    """Each sensor's part."""

    open: int
    """Its open alarms, as a bit for each reason."""
    skews: int
    """How many of its readings in a row had a skewed clock."""
    heard: int
    """The step of its last report."""
    heard_at: float
    gap: float
    """The usual steps between two reports."""


@inline
def _usual_gap(usual: float, gap: float) -> float:
    if usual <= 0.0:
        return gap
    return usual + (LONGER if gap > usual else SHORTER) * (min(gap, 2.0 * SILENT_GAPS * usual) - usual)


@inline
def note_arrival(shared: Arrivals, now: float) -> None:
    if abs(now) < math.inf:
        if shared.arrival and now > shared.arrival:
            shared.gap = _usual_gap(shared.gap, now - shared.arrival)
        shared.arrival = now


@inline
def note_report(own: Reports, step: float, now: float) -> None:
    if own.heard:
        own.gap = _usual_gap(own.gap, step - own.heard)
    own.heard, own.heard_at = int(step), now


@inline
def is_silent(own: Reports, sensors: int, step: float, now: float, silent_after: float) -> bool:
    """Tell whether a sensor is overdue while its stream goes on. One that has never reported is not."""
    missed = (step - own.heard) / (own.gap if own.gap else sensors)
    overdue = not abs(now - own.heard_at) < (silent_after or SILENT_SECONDS)
    return own.heard > 0 and overdue and missed >= (2.0 if silent_after and now == now else SILENT_GAPS)


class SilenceWatch:
    """Times the silence of one model's streams, by the clock that it is given."""

    def __init__(self, model: Model, bank: Bank) -> None:
        self._settings, self._bank = model.settings, bank
        self._heard = np.zeros(0)
        """By slot, the time of the first `check` since the stream's last reading, or NaN."""

    def note(self, slots: Ints) -> None:
        """Take note that these streams have had a reading."""
        self._heard[slots[slots < len(self._heard)]] = np.nan

    def check(self, now: float, size: int) -> tuple[Ints, Floats]:
        """Return which of the first `size` slots have been quiet for too long, and since when."""
        bank, silent_after = self._bank, self._settings.silent_after
        if not bank.section("alarms").shape[1]:
            return np.arange(0), np.zeros(0)
        heard = self._heard = np.append(self._heard, np.full(size - len(self._heard), np.nan))
        heard[np.isnan(heard)] = now
        quiet = np.flatnonzero(now - heard >= (silent_after or SILENT_SECONDS))
        if not silent_after:
            gaps = Arrivals.column(bank.rows, bank.sections["alarms"].start, "gap")[quiet]
            gaps = np.maximum(gaps, self._settings.interval or 0.0)
            quiet = quiet[(gaps > 0) & (now - heard[quiet] >= SILENT_GAPS * gaps)]
        quiet = quiet[bank.steps[quiet] > 0]
        return quiet, heard[quiet]
